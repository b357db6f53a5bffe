// Package probing holds what the tracer and doctor must agree on about a node's
// means to probe: which privileges that takes, and what its kernel can do.
package probing

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

const (
	// Grant is what setcap must give a tracer.
	Grant = "cap_bpf,cap_perfmon,cap_sys_ptrace,cap_net_admin+ep"
	// TracerVariable names a copy of the command that has been given that.
	TracerVariable = "RMASTORE_TRACER"
)

// Granted returns the capabilities that are in effect when the file is run.
func Granted(path string) (capabilities uint64, err error) {
	var mount unix.Statfs_t
	if err := unix.Access(path, unix.X_OK); err != nil {
		return 0, err
	}
	if err := unix.Statfs(path, &mount); err != nil {
		return 0, err
	}
	if mount.Flags&unix.ST_NOSUID != 0 {
		return 0, errors.New("its file system is mounted nosuid, which drops capabilities")
	}
	// Linux's struct vfs_cap_data: flags, and then each half of the permitted set
	// before that of the inheritable one. Without the attribute it stays zero.
	var data [24]byte
	_, _ = unix.Getxattr(path, "security.capability", data[:])
	const effective = 1
	word := func(i int) uint64 { return uint64(binary.LittleEndian.Uint32(data[4*i:])) }
	if word(0)&effective == 0 {
		return 0, nil
	}
	return word(1) | word(3)<<32, nil
}

// MultiUprobes is the state of a kernel's links for many uprobes at once.
type MultiUprobes int

const (
	// Absent links are those of Linux before 6.6, or of a caller without privileges.
	Absent MultiUprobes = iota
	// FirstThreadOnly links run only in the thread with the process's own id. That was
	// so in Linux 6.6 to 6.9, until "bpf: fix multi-uprobe PID filtering logic".
	FirstThreadOnly
	// WholeProcess links follow every thread.
	WholeProcess
)

// TryMultiUprobes asks the kernel. The fix for [FirstThreadOnly] also began to refuse
// a negative id as invalid instead of looking for it, which tells the kernels that have it.
func TryMultiUprobes() MultiUprobes {
	if features.HaveBPFLinkUprobeMulti() != nil {
		return Absent
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.Kprobe, AttachType: ebpf.AttachTraceUprobeMulti,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
	})
	if err != nil {
		return Absent
	}
	defer func() { _ = program.Close() }()
	file, err := link.OpenExecutable("/proc/self/exe")
	if err != nil {
		return Absent
	}
	l, err := file.UprobeMulti(nil, program, &link.UprobeMultiOptions{Addresses: []uint64{1}, PID: math.MaxUint32})
	if err == nil {
		_ = l.Close()
	}
	if errors.Is(err, unix.EINVAL) {
		return WholeProcess
	}
	return FirstThreadOnly
}
