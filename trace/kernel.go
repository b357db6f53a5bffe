package trace

import (
	"errors"
	"fmt"
	"io"
	"math"
	"runtime"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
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

// haveMultiUprobes reports whether a multi-uprobe link can follow a whole process.
// Linux 6.6 to 6.9 ran it only in the thread with the process's own id, until "bpf:
// fix multi-uprobe PID filtering logic". That change also began to refuse a negative
// id as invalid instead of looking for it, which tells the kernels that have it.
func haveMultiUprobes() bool {
	if features.HaveBPFLinkUprobeMulti() != nil {
		return false
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.Kprobe, AttachType: ebpf.AttachTraceUprobeMulti,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
	})
	if err != nil {
		return false
	}
	defer func() { _ = program.Close() }()
	file, err := link.OpenExecutable("/proc/self/exe")
	if err != nil {
		return false
	}
	l, err := file.UprobeMulti(nil, program, &link.UprobeMultiOptions{Addresses: []uint64{1}, PID: math.MaxUint32})
	if err == nil {
		_ = l.Close()
	}
	return errors.Is(err, unix.EINVAL)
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
