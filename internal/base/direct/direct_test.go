package direct

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/plain"
)

const (
	holderVariable = "RMASTORE_TEST_HOLDER"
	heldBytes      = 4 << 20
)

func contents(fill string) []byte { return bytes.Repeat([]byte(fill+"-1234"), heldBytes)[:heldBytes] }

// A holder has its bytes, with nothing readable after them, until its input ends.
func TestMain(m *testing.M) {
	fill := os.Getenv(holderVariable)
	if fill == "" {
		os.Exit(m.Run())
	}
	memory, err := unix.Mmap(-1, 0, 2*heldBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil || unix.Mprotect(memory[heldBytes:], unix.PROT_NONE) != nil {
		os.Exit(1)
	}
	copy(memory, contents(fill))
	p := Self()
	fmt.Println(p.space, p.pid, p.token, p.where, plain.Address(memory))
	_, _ = io.Copy(io.Discard, os.Stdin)
}

type holder struct {
	Process
	address uint64
	cmd     *exec.Cmd
}

func start(t *testing.T, fill string, attributes *syscall.SysProcAttr) (h holder) {
	t.Helper()
	h.cmd = exec.Command(os.Args[0])
	h.cmd.Env, h.cmd.SysProcAttr = append(os.Environ(), holderVariable+"="+fill), attributes
	input, _ := h.cmd.StdinPipe()
	output, _ := h.cmd.StdoutPipe()
	if err := h.cmd.Start(); err != nil && attributes != nil {
		t.Skipf("no namespace can be made here: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = input.Close(), h.cmd.Wait() })
	if _, err := fmt.Fscan(output, &h.space, &h.pid, &h.token, &h.where, &h.address); err != nil {
		t.Fatal(err)
	}
	return h
}

func (h *holder) read(bytes int, offset uint64, prove bool) ([]byte, error) {
	var r Reader
	data := make([]byte, bytes)
	r.Add(data, h.address+offset)
	return data, r.Read(&h.Process, prove)
}

func TestReadsAStoppedProcess(t *testing.T) {
	h, want := start(t, "a", nil), contents("a")
	var r Reader
	if !r.Reaches(&h.Process) {
		t.Fatal("a child cannot be read")
	}
	_ = h.cmd.Process.Signal(syscall.SIGSTOP)
	defer func() { _ = h.cmd.Process.Signal(syscall.SIGCONT) }()
	for _, prove := range []bool{false, true} {
		for _, partBytes := range []int{1, heldBytes / MaxParts} {
			got := make([]byte, MaxParts*partBytes)
			for at := len(got) - partBytes; at >= 0; at -= partBytes {
				r.Add(got[at:][:partBytes], h.address+uint64(at))
			}
			if r.Add(got, h.address) {
				t.Fatal("a full read took another part")
			}
			if err := r.Read(&h.Process, prove); err != nil || !bytes.Equal(got, want[:len(got)]) {
				t.Errorf("parts of %d bytes are wrong, or: %v", partBytes, err)
			}
		}
		// A living process is not to be taken for dead.
		for _, offset := range []uint64{heldBytes - 1, heldBytes} {
			if _, err := h.read(2, offset, prove); err == nil || errors.Is(err, ErrGone) {
				t.Errorf("reading past the end gave %v", err)
			}
		}
	}
}

func TestTheDeadAreGone(t *testing.T) {
	dead, heir := start(t, "a", nil), start(t, "b", nil)
	gone := func(when string, h holder, proofs ...bool) {
		t.Helper()
		for _, prove := range proofs {
			if _, err := h.read(100, 0, prove); !errors.Is(err, ErrGone) {
				t.Errorf("%s: got %v", when, err)
			}
		}
	}
	_ = dead.cmd.Process.Kill()
	for unix.Waitid(unix.P_PID, dead.cmd.Process.Pid, nil, unix.WEXITED|unix.WNOWAIT, nil) == unix.EINTR {
		continue
	}
	gone("as a zombie", dead, false, true)
	_ = dead.cmd.Wait()
	gone("once reaped", dead, true)

	// What a reader would hold if the heir had got the same pid.
	dead.pid = heir.pid
	gone("with its pid taken", dead, true)
	dead.where, dead.address = heir.where, heir.address
	gone("with its pid and its addresses taken", dead, true)
}

func TestAnotherPIDNamespaceIsOutOfReach(t *testing.T) {
	h := start(t, "a", &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER | syscall.CLONE_NEWPID})
	var r Reader
	if h.pid != 1 || h.space == Self().space || r.Reaches(&h.Process) {
		t.Errorf("%+v is taken for a process of this namespace", h.Process)
	}
}
