package resident

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// A claim is a label that its process keeps locked, to show that it lives.
//
// The lock is a POSIX record lock, the only kind that a forked child does not
// inherit. Its price is that closing any descriptor of the file drops it, so a
// process never opens its own claims again: it looks them up in claims.
type claim struct {
	dir    directory
	name   fileName
	origin origin
	fd     int
}

// claims maps the fileName of each of this process's claims to its origin.
var claims sync.Map

// claimPatience bounds the wait for a process that is clearing the directory.
const claimPatience = 30 * time.Second

var errCleared = errors.New("another process is clearing the directory")

func checkNames(job Job, key string) error {
	if job.Name == "" {
		return fault.Invalidf("resident copies need the name of a job: set %s", JobVariable)
	}
	if len(job.Name) > maxNameBytes || len(key) > maxNameBytes {
		return fault.Invalidf("the names of a job and of its resident copies have at most %d bytes", maxNameBytes)
	}
	return nil
}

func newClaim(job Job, key string, kind fileKind) (*claim, error) {
	if err := checkNames(job, key); err != nil {
		return nil, err
	}
	id := rand.Uint64() | 1 // never 0, which stands for no arena
	c := &claim{name: fileName{key: xxh3.HashString(key), arena: id, kind: kind}, origin: localOrigin(job.Name, key, id)}
	claims.Store(c.name, c.origin)
	for deadline := time.Now().Add(claimPatience); ; time.Sleep(time.Millisecond) {
		err := c.stake(job.Path())
		if err == nil {
			return c, nil
		}
		if !errors.Is(err, errCleared) || time.Now().After(deadline) {
			claims.Delete(c.name)
			return nil, fmt.Errorf("resident copies in %s: %w", job.Path(), err)
		}
	}
}

// stake returns errCleared if the directory went, or may go, from under it.
func (c *claim) stake(path string) (err error) {
	if err := unix.Mkdir(path, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return pathError("create", path, err)
	}
	if c.dir, err = openDirectory(path); err == nil {
		if errors.Is(unix.Flock(c.dir.fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) {
			err = errCleared
		} else {
			c.fd, err = c.dir.publish(c.name, label{origin: c.origin}.appendTo(nil), true)
			c.dir.unlock()
		}
		if err != nil {
			_ = c.dir.removeIfEmpty() // the first error is the one to report
			c.dir.close()
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return errCleared
	}
	return err
}

func (c *claim) release() {
	if _, held := claims.LoadAndDelete(c.name); held {
		closeFD(c.fd)
		c.dir.close()
	}
}

// excludeNewcomers keeps new claims out until unlock, and fails if one is being
// made. On a file system without flock it succeeds and keeps nobody out.
func (d directory) excludeNewcomers() bool {
	return !errors.Is(unix.Flock(d.fd, unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}

func (d directory) unlock() { _ = unix.Flock(d.fd, unix.LOCK_UN) } // closing unlocks too

// lives reports whether a claim's process is still there, frozen or not.
func (d directory) lives(name fileName) (bool, error) {
	if _, own := claims.Load(name); own {
		return true, nil
	}
	fd, _, err := d.open(name, unix.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer closeFD(fd)
	// Asking takes no lock, so ranks that ask at once do not see each other.
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	err = unix.FcntlFlock(uintptr(fd), unix.F_GETLK, &lock)
	return err == nil && lock.Type != unix.F_UNLCK, d.fail("test the lock of", name.String(), err)
}

// claimant returns the origin in a claim, which is zero if it cannot be read.
func (d directory) claimant(name fileName) (origin, error) {
	if own, ok := claims.Load(name); ok {
		return own.(origin), nil
	}
	l, err := d.readLabel(name)
	return l.origin, err
}

// inUse reports whether any of the named files is, or may be, a living claim.
func (d directory) inUse(names []string) bool {
	for _, text := range names {
		if name, ok := parseName(text); ok && (name.kind == ownerFile || name.kind == holdFile) {
			if lives, err := d.lives(name); lives || unlessUnusable(err) != nil {
				return true
			}
		}
	}
	return false
}
