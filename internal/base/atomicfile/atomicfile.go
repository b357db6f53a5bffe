// Package atomicfile writes a file so that, whatever crashes, its path holds
// either what it held before or the whole of the new content.
package atomicfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
)

const (
	// maxStemBytes keeps a temporary name within the usual limit of 255 bytes.
	maxStemBytes = 200
	// maxLinks is how many symbolic links Create follows, as Linux does.
	maxLinks = 40
)

var tempName = regexp.MustCompile(`^\.(.+)\.[0-9a-f]{16}\.tmp$`)

// File is a temporary file that takes its target's place on Commit. Until
// then Name is the temporary path, which other processes may open and fill.
type File struct {
	*os.File
	target string
	done   bool
}

// Create starts a replacement for path; defer Discard on the result. It follows
// symbolic links, keeps an existing file's permissions, and refuses to replace
// anything but a regular file.
func Create(path string) (*File, error) { return create(path, 0) }

func create(path string, tag uint64) (*File, error) {
	old, err := os.Stat(path)
	if err == nil && old.IsDir() {
		return nil, &fs.PathError{Op: "create", Path: path, Err: errors.New("it is a directory, not a regular file")}
	}
	if err == nil && !old.Mode().IsRegular() {
		return nil, &fs.PathError{Op: "create", Path: path, Err: errors.New("exists and is not a regular file")}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	target := followLinks(path)
	dir, base := filepath.Split(target)
	if base == "" {
		return nil, fmt.Errorf("create %q: not a file name", path)
	}
	stem := strings.ToValidUTF8(base[:min(len(base), maxStemBytes)], "")
	temp := fmt.Sprintf("%s.%s.%016x.tmp", dir, stem, cmp.Or(tag, rand.Uint64()))
	if tag != 0 {
		_ = os.Remove(temp) // What a killed writer left, if anything.
	}
	perm := fs.FileMode(0o666)
	if old != nil {
		perm = old.Mode().Perm()
	}
	file, err := os.OpenFile(temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return nil, naming(path, err)
	}
	if old != nil {
		_ = file.Chmod(perm) // Undo the umask, where the file system has modes.
	}
	return &File{File: file, target: target}, nil
}

// followLinks returns the path that writing to path would create or change.
// It does not clean paths, because ".." after a linked directory is not lexical.
func followLinks(path string) string {
	for range maxLinks {
		link, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(link) {
			dir, _ := filepath.Split(path)
			link = dir + link
		}
		path = link
	}
	return path
}

// Write is [os.File.Write] with errors that name the target.
func (f *File) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	return n, naming(f.target, err)
}

// Commit makes the content durable, moves it to the target and makes the move
// durable. It leaves no temporary file, even when it fails.
func (f *File) Commit() error {
	defer f.Discard()
	if err := f.Sync(); err != nil {
		return naming(f.target, err)
	}
	if err := f.Close(); err != nil {
		return naming(f.target, err)
	}
	if err := os.Rename(f.Name(), f.target); err != nil {
		return err
	}
	f.done = true
	dir, _ := filepath.Split(f.target)
	return SyncDir(dir + ".")
}

// Discard removes the temporary file. After Commit it does nothing.
func (f *File) Discard() {
	if !f.done {
		f.done = true
		_ = f.Close()
		_ = os.Remove(f.Name())
	}
}

// Write replaces path with what fill writes to a buffered writer. If fill
// fails, path is left as it was and fill's error is returned.
func Write(path string, fill func(io.Writer) error) error { return write(path, 0, fill) }

func write(path string, tag uint64, fill func(io.Writer) error) error {
	file, err := create(path, tag)
	if err != nil {
		return err
	}
	defer file.Discard()
	if err := buffered(file, fill); err != nil {
		return err
	}
	return file.Commit()
}

// SyncDir makes changes to a directory's entries durable. A file system that
// has no such operation, or a directory that cannot be listed, is not an error.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if errors.Is(err, fs.ErrPermission) {
		return nil
	}
	if err != nil {
		return err
	}
	err = dir.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil
	}
	return errors.Join(err, dir.Close())
}

// TargetOf reports whether name is that of a temporary file, such as a killed
// writer leaves behind, and which name it was to take (cut to 200 bytes).
func TargetOf(name string) (target string, ok bool) {
	match := tempName.FindStringSubmatch(name)
	if match == nil {
		return "", false
	}
	return match[1], true
}

// naming makes err name path, which the user knows, and not a temporary file.
func naming(path string, err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return &fs.PathError{Op: failed.Op, Path: path, Err: failed.Err}
	}
	return err
}
