package trace

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// loadPrograms loads one object's programs and maps into the struct at to,
// after setting its constants.
func loadPrograms(spec *ebpf.CollectionSpec, constants map[string]any, to any) error {
	if err := configure(spec, constants); err != nil {
		return err
	}
	return spec.LoadAndAssign(to, nil)
}

func configure(spec *ebpf.CollectionSpec, constants map[string]any) error {
	if runtime.GOARCH != "amd64" && runtime.GOARCH != "arm64" {
		return fmt.Errorf("the probes do not know the registers of %s", runtime.GOARCH)
	}
	err := spec.Variables["arm64"].Set(runtime.GOARCH == "arm64")
	for name, value := range constants {
		err = errors.Join(err, spec.Variables[name].Set(value))
	}
	return err
}

// neverSleep makes a program read user memory without waiting for pages. A branch on
// a constant would not do: the verifier objects to the call even in dead code.
func neverSleep(program *ebpf.ProgramSpec) {
	for i, in := range program.Instructions {
		if in.IsBuiltinCall() && in.Constant == int64(asm.FnCopyFromUser) {
			program.Instructions[i].Constant = int64(asm.FnProbeReadUser)
		}
	}
}

// isVerifierError tells a rejected program from a lack of privilege: the kernel
// answers both with EACCES or EPERM, but only the verifier says why.
func isVerifierError(err error) bool {
	rejected, ok := errors.AsType[*ebpf.VerifierError](err)
	return ok && len(rejected.Log) > 0
}

// closeAll closes in parallel, because the kernel takes tens of milliseconds to
// let go of each probe. It does let go, whatever close returns.
func closeAll[C io.Closer](closers []C) {
	var closing sync.WaitGroup
	for _, c := range closers {
		closing.Go(func() { _ = c.Close() })
	}
	closing.Wait()
}

// readCounter reads a program's global counter.
func readCounter(log *logbook, v *ebpf.Variable) (n uint64) {
	if err := v.Get(&n); err != nil {
		log.notef("a counter could not be read: %v", err)
	}
	return n
}
