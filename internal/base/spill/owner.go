package spill

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
)

const (
	ownerName = ".owner"
	// ownerBytes is the length of every record, so that one write replaces it.
	ownerBytes = 256
)

// errContended is an ErrInUse that may pass.
var errContended = fmt.Errorf("%w", ErrInUse)

// An ownerFile is open once in a process. Its locks are those of POSIX, which
// NFS carries between nodes and a forked child does not inherit, but which
// belong to the process and end when it closes any descriptor of the file.
type ownerFile struct {
	path     string
	handle   *os.File
	info     fs.FileInfo
	token    uint64
	users    int
	lockless bool
}

// ownerFiles guards every ownerFile.
var ownerFiles struct {
	sync.Mutex
	open []*ownerFile
}

// setLock is replaced by tests.
var setLock = syscall.FcntlFlock

func openOwnerFile(dir string, owner Owner) (*ownerFile, error) {
	path := filepath.Join(dir, ownerName)
	if info, err := os.Stat(path); err == nil {
		if i := slices.IndexFunc(ownerFiles.open, func(f *ownerFile) bool { return os.SameFile(f.info, info) }); i >= 0 {
			f := ownerFiles.open[i]
			if f.token != owner.Token {
				return nil, fmt.Errorf("%w of this process", ErrInUse)
			}
			f.users++
			return f, nil
		}
	}
	if err := makeDir(dir); err != nil {
		return nil, err
	}
	f := &ownerFile{path: path, token: owner.Token, users: 1}
	err := f.open(os.O_RDWR | os.O_CREATE)
	if err != nil && f.open(os.O_RDONLY) == nil {
		// Another user's store has been here.
		defer f.close()
		named, _ := f.read() // only for the message
		probe := syscall.Flock_t{Type: syscall.F_WRLCK}
		locked := setLock(f.handle.Fd(), syscall.F_GETLK, &probe) == nil && probe.Type != syscall.F_UNLCK
		if locked || errors.Is(err, fs.ErrPermission) && f.current() && os.Remove(path) == nil {
			err = named.contended()
		}
	}
	if err != nil {
		return nil, err
	}
	ownerFiles.open = append(ownerFiles.open, f)
	return f, nil
}

func (f *ownerFile) open(flags int) (err error) {
	if f.handle, err = os.OpenFile(f.path, flags|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0o666); err != nil {
		return err
	}
	if f.info, err = f.handle.Stat(); err != nil {
		_ = f.handle.Close() // nothing was written
	}
	return err
}

func (f *ownerFile) close() {
	if f.users--; f.users == 0 {
		_ = f.handle.Close() // write has synced it
		ownerFiles.open = slices.DeleteFunc(ownerFiles.open, func(other *ownerFile) bool { return other == f })
	}
}

// current reports whether the path still leads to this file.
func (f *ownerFile) current() bool {
	info, err := os.Stat(f.path)
	return err == nil && os.SameFile(f.info, info)
}

// lock reports false only if another process's lock is in the way. File systems
// without locks answer ENOSYS, ENOLCK, EOPNOTSUPP or a number of their own.
func (f *ownerFile) lock(kind int16) bool {
	err := setLock(f.handle.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: kind})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EINTR) {
		return false
	}
	f.lockless = err != nil
	return true
}

// A record is what an owner file says. An empty or torn one has Token 0.
type record struct {
	Owner
	process string // for messages
}

func (r record) contended() error { return fmt.Errorf("%w%s", errContended, r.process) }

func (f *ownerFile) read() (r record, err error) {
	raw := make([]byte, ownerBytes)
	n, err := f.handle.ReadAt(raw, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return r, err
	}
	var (
		pid  int
		host string
	)
	if fields, _ := fmt.Sscanf(string(raw[:n]), "%x %x %d %d %s", &r.Token, &r.Job, &r.Attempt, &pid, &host); fields < 4 {
		return record{}, nil
	}
	r.process = fmt.Sprintf(" (opened by process %d on %q)", pid, host)
	return r, nil
}

func (f *ownerFile) write(owner Owner) error {
	host, _ := os.Hostname() // only for messages
	raw := []byte(strings.Repeat(" ", ownerBytes-1) + "\n")
	copy(raw[:ownerBytes-1], fmt.Sprintf("%016x %016x %d %d %s", owner.Token, owner.Job, owner.Attempt, os.Getpid(), host))
	if _, err := f.handle.WriteAt(raw, 0); err != nil {
		return err
	}
	return f.handle.Sync()
}
