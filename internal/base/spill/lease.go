package spill

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// ErrInUse means that another store owns the directory.
var ErrInUse = errors.New("in use by another store")

// patience is how long the processes of a job that has ended may take to go.
var patience = 2 * time.Second

// Resolve returns the directory that path names now, in a form that stays true
// when the working directory or a symbolic link changes. It need not exist.
func Resolve(path string) (string, error) {
	if !filepath.IsAbs(path) {
		working, err := syscall.Getwd()
		if err != nil {
			return "", fmt.Errorf("%s is relative, and the working directory is unknown: %w", path, err)
		}
		path = working + "/" + path // not cleaned: ".." after a link leads to the target's parent
	}
	for head := path; ; {
		if resolved, err := filepath.EvalSymlinks(head + "/"); err == nil || head == "" {
			return filepath.Join(cmp.Or(resolved, "/"), path[len(head):]), nil
		}
		head = head[:strings.LastIndexByte(head, '/')]
	}
}

// An Owner is one store of one job.
type Owner struct {
	// Token is random, and the same on all the store's ranks.
	Token uint64
	// Job, if not 0, is common to the attempts of a job that is restarted. A later
	// Attempt displaces an earlier one, whose ranks may live on a host that is cut off.
	Job, Attempt uint64
}

func (o Owner) succeeds(other Owner) bool {
	return o.Job != 0 && o.Job == other.Job && o.Attempt > other.Attempt
}

// A Lease is one process's share in the ownership of a directory.
//
// The directory's owner file names the owner, and several of the owner's
// processes each keep a read lock on it. Another store needs the write lock to
// put its own name there, and so gets in only once all of them have let go or
// died. Where the file system has no locks it gets in at once, and the first
// store finds that out at its next Hold.
type Lease struct {
	dir   string
	owner Owner
	file  *ownerFile
	held  bool // at any time so far
}

// NewLease returns a lease on dir that is not held yet.
func NewLease(dir string, owner Owner) *Lease { return &Lease{dir: dir, owner: owner} }

// Hold takes the directory, which it creates if need be, or confirms that the
// owner still has it. The owner's processes may call it in any order. The error
// is [ErrInUse], or says why the owner file cannot be written.
func (l *Lease) Hold() error {
	for deadline := time.Now().Add(patience); ; time.Sleep(rand.N(20 * time.Millisecond)) {
		final, err := l.try()
		if err == nil {
			return nil
		}
		if final || time.Now().After(deadline) {
			return fmt.Errorf("spill directory %s: %w", l.dir, err)
		}
	}
}

func (l *Lease) try() (final bool, err error) {
	ownerFiles.Lock()
	defer ownerFiles.Unlock()
	// Only opening a file anew makes NFS look at the server.
	if l.file != nil && (l.file.lockless || !l.file.current()) {
		l.drop()
	}
	if l.file == nil {
		if l.file, err = openOwnerFile(l.dir, l.owner); err != nil {
			return !errors.Is(err, errContended), err
		}
	}
	if err = l.take(); err != nil {
		l.drop()
		return !errors.Is(err, errContended), err
	}
	l.held = true
	return true, nil
}

func (l *Lease) take() error {
	f := l.file
	reading := f.lock(syscall.F_RDLCK)
	named, err := f.read()
	switch {
	case err != nil:
		return err
	case !reading:
		return named.contended()
	case named.Token == l.owner.Token:
	case l.held && named.Token != 0:
		// Taking it back would have two stores write by turns where locks do not work.
		return fmt.Errorf("%w, which has taken it from this one%s", ErrInUse, named.process)
	case l.owner.succeeds(named.Owner) || f.lock(syscall.F_WRLCK):
		if err := f.write(l.owner); err != nil {
			return err
		}
		f.lock(syscall.F_RDLCK) // a downgrade leaves no gap
	default:
		return named.contended()
	}
	if !f.current() { // its last holder removed it between our open and our lock
		return named.contended()
	}
	return nil
}

func (l *Lease) drop() {
	l.file.close()
	l.file = nil
}

// Release gives this process's share up. The last to do so removes the owner file.
func (l *Lease) Release() {
	ownerFiles.Lock()
	defer ownerFiles.Unlock()
	f := l.file
	if f == nil {
		return
	}
	// Two that asked for the write lock while they had read locks would both be refused.
	if f.users == 1 && f.lock(syscall.F_UNLCK) && f.lock(syscall.F_WRLCK) && f.current() {
		if named, _ := f.read(); named.Token == l.owner.Token {
			_ = os.Remove(f.path) // one that stays keeps nobody out
		}
	}
	l.drop()
}
