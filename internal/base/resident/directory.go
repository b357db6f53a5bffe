package resident

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// errForeign marks a file or directory that this package cannot have made.
var errForeign = errors.New("it is a link, is of the wrong type, or is not private to this user")

// A directory is a job's directory, checked once. All that follows is relative
// to its descriptor, so nothing can be put in its place.
type directory struct {
	fd   int
	path string
}

// uninterrupted repeats a system call that a signal cut short.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// pathError describes a failed system call, and marks a lack of room.
func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	err = &fs.PathError{Op: op, Path: path, Err: err}
	for _, full := range []error{unix.ENOSPC, unix.EDQUOT, unix.EFBIG, unix.ENOMEM} {
		if errors.Is(err, full) {
			return fmt.Errorf("%w: %w", fault.ErrNoMemory, err)
		}
	}
	return err
}

func private(info *unix.Stat_t, fileType uint32) bool {
	return info.Mode&unix.S_IFMT == fileType && info.Mode&0o077 == 0 && int(info.Uid) == os.Geteuid() &&
		(fileType == unix.S_IFDIR || info.Nlink <= 1) // 0: removed since it was opened
}

// openPrivate opens a file of the given type that only this user can reach.
func openPrivate(at int, name string, flags int, fileType uint32) (fd int, size uint64, err error) {
	err = uninterrupted(func() error {
		// O_NONBLOCK, because opening a FIFO would wait.
		fd, err = unix.Openat(at, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		return err
	})
	for _, foreign := range []error{unix.ELOOP, unix.ENOTDIR, unix.EISDIR, unix.ENXIO, unix.EACCES} {
		if errors.Is(err, foreign) {
			return -1, 0, fmt.Errorf("%w (%w)", errForeign, err)
		}
	}
	if err != nil {
		return -1, 0, err
	}
	var info unix.Stat_t
	if err = unix.Fstat(fd, &info); err == nil && !private(&info, fileType) {
		err = errForeign
	}
	if err != nil {
		closeFD(fd)
		return -1, 0, err
	}
	return fd, uint64(info.Size), nil
}

// closeFD closes a descriptor that has no write outstanding.
func closeFD(fd int) { _ = unix.Close(fd) }

func openDirectory(path string) (directory, error) {
	fd, _, err := openPrivate(unix.AT_FDCWD, path, unix.O_RDONLY|unix.O_DIRECTORY, unix.S_IFDIR)
	return directory{fd, path}, pathError("open", path, err)
}

func (d directory) close() { closeFD(d.fd) }

func (d directory) fail(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return pathError(op, filepath.Join(d.path, name), err)
}

// names lists the directory in order.
func (d directory) names() ([]string, error) {
	fd, err := unix.Openat(d.fd, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, pathError("list", d.path, err)
	}
	defer closeFD(fd)
	var names []string
	buffer := make([]byte, 64<<10)
	for {
		n, err := unix.ReadDirent(fd, buffer)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil && !errors.Is(err, unix.ENOENT): // ENOENT: removed, hence empty
			return nil, pathError("list", d.path, err)
		case n <= 0:
			slices.Sort(names)
			return slices.Compact(names), nil
		default:
			_, _, names = unix.ParseDirent(buffer[:n], -1, names)
		}
	}
}

func (d directory) open(name fileName, flags int) (fd int, size uint64, err error) {
	fd, size, err = openPrivate(d.fd, name.String(), flags, unix.S_IFREG)
	return fd, size, d.fail("open", name.String(), err)
}

func (d directory) create(name string) (fd int, err error) {
	err = uninterrupted(func() error {
		fd, err = unix.Openat(d.fd, name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		return err
	})
	return fd, d.fail("create", name, err)
}

func (d directory) rename(from, to string) error {
	return d.fail("rename", from, unix.Renameat(d.fd, from, d.fd, to))
}

// remove succeeds also if another process was first.
func (d directory) remove(name string) error {
	if err := unix.Unlinkat(d.fd, name, 0); !errors.Is(err, unix.ENOENT) {
		return d.fail("remove", name, err)
	}
	return nil
}

func (d directory) removeIfEmpty() error {
	err := unix.Rmdir(d.path)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EEXIST) {
		return nil
	}
	return pathError("remove", d.path, err)
}

// publish makes a file appear whole or not at all, and returns its descriptor.
// With lock, it is locked before it appears.
func (d directory) publish(name fileName, content []byte, lock bool) (int, error) {
	draft := name.sibling(draftFile).String()
	if err := checkFileLimit(uint64(len(content))); err != nil {
		return -1, d.fail("write", draft, err)
	}
	fd, err := d.create(draft)
	if err != nil {
		return -1, err
	}
	err = d.fail("write", draft, writeAt(fd, content, 0))
	if err == nil && lock {
		err = d.fail("lock", draft, unix.FcntlFlock(uintptr(fd), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	}
	if err == nil {
		err = d.rename(draft, name.String())
	}
	if err != nil {
		closeFD(fd)
		return -1, errors.Join(err, d.remove(draft))
	}
	return fd, nil
}

// checkFileLimit refuses a length at which the kernel would raise SIGXFSZ.
func checkFileLimit(length uint64) error {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && length > limit.Cur {
		return fmt.Errorf("%d bytes are more than the %d that ulimit -f allows: %w", length, limit.Cur, unix.EFBIG)
	}
	return nil
}

func writeAt(fd int, content []byte, offset int64) error {
	for len(content) > 0 {
		n, err := unix.Pwrite(fd, content, offset)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return err
		}
		content, offset = content[n:], offset+int64(n)
	}
	return nil
}

// readLabel returns the zero label for a file that is gone, foreign or corrupt.
// An error is this process's own, such as a lack of descriptors: it must not
// make a good file look bad to one rank of several.
func (d directory) readLabel(name fileName) (label, error) {
	fd, size, err := d.open(name, unix.O_RDONLY)
	if err != nil {
		return label{}, unlessUnusable(err)
	}
	file := os.NewFile(uintptr(fd), filepath.Join(d.path, name.String()))
	defer file.Close() //nolint:errcheck // only read
	if size > maxLabelBytes {
		return label{}, nil
	}
	content := make([]byte, size)
	if _, err := io.ReadFull(file, content); err != nil {
		return label{}, unlessUnusable(err)
	}
	l, _ := decodeLabel(content)
	return l, nil
}

// unlessUnusable drops an error that only says that a file is of no use.
func unlessUnusable(err error) error {
	for _, unusable := range []error{fs.ErrNotExist, errForeign, io.EOF, io.ErrUnexpectedEOF} {
		if errors.Is(err, unusable) {
			return nil
		}
	}
	return err
}
