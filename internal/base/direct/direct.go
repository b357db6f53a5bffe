// Package direct reads the memory of another process on this node, which need
// not be running at the time.
//
// The kernel knows a process by its pid, which means another process in another
// pid namespace, and again after a death. So each process keeps a random token
// in its memory, and a read can fetch that in the same system call as the data.
// One call sees one address space: with the right token, the data is right too.
package direct

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"unsafe"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// ForceGetsVariable names the environment variable that, if true, keeps the
// store from reading directly.
const ForceGetsVariable = "RMASTORE_FORCE_GETS"

// ErrGone means that the process has ended, whether or not another has its pid.
var ErrGone = errors.New("the process has ended")

// A Process is what another needs to read it. It holds no pointers.
type Process struct {
	space        uint64 // the kernel and the pid namespace
	pid          uint64
	token, where uint64
}

const tokenBytes = 8

// Self returns this process. If no token can be kept, nobody will reach it.
var Self = sync.OnceValue(func() Process {
	page, err := unix.Mmap(-1, 0, tokenBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	// A child must not pass for its parent.
	if err != nil || unix.Madvise(page, unix.MADV_DONTFORK) != nil {
		return Process{}
	}
	// Without /proc, the token alone tells processes apart.
	kernel, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	self := Process{
		space: xxh3.HashString(string(kernel) + namespace), pid: uint64(os.Getpid()),
		token: rand.Uint64() | 1, where: uint64(plain.Address(page)),
	}
	binary.NativeEndian.PutUint64(page, self.token)
	return self
})

// The limits of one read.
const (
	MaxParts = 32
	MaxBytes = 1 << 30
)

// A Reader collects the parts of one read. It is not safe for concurrent use.
type Reader struct {
	// Entry 0 is for the token.
	local  [1 + MaxParts]unix.Iovec
	remote [1 + MaxParts]unix.RemoteIovec
	parts  int
	bytes  int
	token  [tokenBytes]byte
}

// Reaches reports whether p can be read. The kernel allows that to whoever may
// trace p, which Yama, seccomp or a container can forbid.
func (r *Reader) Reaches(p *Process) bool {
	return p.pid != 0 && p.space == Self().space && r.Read(p, true) == nil
}

// Add asks for data, which is not empty, to be filled from an address. It
// reports false, and adds nothing, if the read is full.
func (r *Reader) Add(data []byte, address uint64) bool {
	if r.parts == MaxParts || r.bytes+len(data) > MaxBytes {
		return false
	}
	r.parts, r.bytes = r.parts+1, r.bytes+len(data)
	r.set(r.parts, data, address)
	return true
}

func (r *Reader) set(i int, data []byte, address uint64) {
	r.local[i].Base = &data[0]
	r.local[i].SetLen(len(data))
	r.remote[i] = unix.RemoteIovec{Base: uintptr(address), Len: len(data)}
}

// Read fills the parts from p, and forgets them. With prove, the bytes are sure
// to be p's. That adds a quarter to a small read, which a caller can save if it
// verifies the bytes itself.
func (r *Reader) Read(p *Process, prove bool) (err error) {
	if !prove {
		got, _ := r.call(p, 1)
		prove = got != r.bytes // the token tells why
	}
	if prove {
		err = r.readWithToken(p)
	}
	clear(r.local[:1+r.parts]) // so that the caller's buffers are not kept alive
	r.parts, r.bytes = 0, 0
	return err
}

func (r *Reader) readWithToken(p *Process) error {
	r.set(0, r.token[:], p.where)
	got, errno := r.call(p, 0)
	switch {
	case errno == unix.ESRCH, errno == unix.EFAULT: // the latter: nothing is mapped where the token was
		return ErrGone
	case errno != 0:
		return errno
	case got < tokenBytes || binary.NativeEndian.Uint64(r.token[:]) != p.token:
		return ErrGone
	case got != tokenBytes+r.bytes:
		return fmt.Errorf("only %d of %d bytes could be read: %w", got-tokenBytes, r.bytes, unix.EFAULT)
	}
	return nil
}

// briefBytes are copied so soon that Go's scheduler need not hear of the call.
const briefBytes = 1 << 20

// call reads the entries from first on.
func (r *Reader) call(p *Process, first int) (bytes int, errno unix.Errno) {
	local, remote, count := unsafe.Pointer(&r.local[first]), unsafe.Pointer(&r.remote[first]), uintptr(1+r.parts-first)
	var got uintptr
	if r.bytes <= briefBytes {
		got, _, errno = unix.RawSyscall6(unix.SYS_PROCESS_VM_READV, uintptr(p.pid), uintptr(local), count, uintptr(remote), count, 0)
	} else {
		got, _, errno = unix.Syscall6(unix.SYS_PROCESS_VM_READV, uintptr(p.pid), uintptr(local), count, uintptr(remote), count, 0)
	}
	return int(got), errno
}
