package spill

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
)

// Prune removes the spills that are older than the newest keep good ones, sealed
// or not. Good means that the manifest is intact and that every part is there
// with the right header and size; the parts' data is not read again. It removes
// only files that this package names, no spill that is [Unreadable], and none
// of except. Any number of processes may call it while others write; when there
// is nothing to remove it reads only the manifests' headers.
func Prune(dir string, keep int, except ...Version) error {
	if keep < 1 {
		return fmt.Errorf("prune %s: cannot keep %d spills, want at least 1", dir, keep)
	}
	entries, err := scan(dir)
	if err != nil {
		return err
	}
	var oldestKept Entry
	for ; keep > 0 && len(entries) > keep; entries = entries[1:] {
		if oldestKept = entries[0]; oldestKept.Err == nil && isWhole(oldestKept) {
			keep--
		}
	}
	if keep > 0 {
		return nil
	}
	var errs []error
	for _, entry := range entries {
		// Without a manifest, an equal Number may well be the younger of the two.
		undated := entry.Err != nil && entry.Number == oldestKept.Number
		link, _ := os.Readlink(entry.Path) // What a link leads to is the user's.
		spared := slices.ContainsFunc(except, func(v Version) bool { return v.Number == entry.Number && v.ID == entry.ID })
		if !undated && link == "" && !spared && !Unreadable(checkHeaders(entry)) {
			errs = append(errs, remove(entry.Path))
		}
	}
	return errors.Join(errs...)
}

// Abandon frees the space of a spill that can never be sealed, as when a
// writer found the disk full. Prune would keep it until a newer one is sealed,
// which a full disk prevents. A spill with a manifest is left alone.
func Abandon(dir string, v Version) error {
	path := spillPath(dir, v)
	if _, err := os.Lstat(filepath.Join(path, manifestName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return remove(path)
}

// Clear removes all spills in dir, except those behind links. It takes the
// oldest first, so that a crash cannot make an older one the newest.
func Clear(dir string) error {
	entries, err := scan(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range slices.Backward(entries) {
		if link, _ := os.Readlink(entry.Path); link == "" && err == nil {
			err = remove(entry.Path)
		}
	}
	return err
}

// isWhole reports whether a spill may take the place of older ones.
func isWhole(entry Entry) bool {
	// The manifest can be visible before its writer has made its name durable.
	return checkHeaders(entry) == nil && atomicfile.SyncDir(entry.Path) == nil
}

// checkHeaders reads a spill's manifest, and the header of each part.
func checkHeaders(entry Entry) error {
	r, err := open(entry.Path, entry.Version)
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }()
	for part := range r.manifest.Parts {
		if _, err := r.part(part); err != nil {
			return err
		}
	}
	return r.manifest.verify(context.Background(), 0, 1)
}

// remove deletes a spill. A late Seal can put the manifest back while the parts
// are going, so it tries again if the directory is not empty afterwards.
func remove(path string) error {
	for range 3 {
		err := removeFiles(path)
		if err == nil {
			err = os.Remove(path)
		}
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if !errors.Is(err, syscall.ENOTEMPTY) && !errors.Is(err, syscall.EEXIST) {
			return err
		}
	}
	return nil // What is left is not ours.
}

// removeFiles deletes the manifest first, so that a crash leaves an unfinished
// spill and not a damaged one.
func removeFiles(path string) error {
	if err := removeFile(filepath.Join(path, manifestName)); err != nil {
		return err
	}
	if err := atomicfile.SyncDir(path); err != nil {
		return err
	}
	files, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	for _, file := range files {
		name := file.Name()
		if target, temporary := atomicfile.TargetOf(name); temporary {
			name = target
		}
		if _, part := parsePartName(name); (part || name == manifestName) && !file.IsDir() {
			if err := removeFile(filepath.Join(path, file.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
