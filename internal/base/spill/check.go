package spill

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// Check reads every byte of a listed spill and returns its damaged files, by
// name. Where the manifest is unusable it still checks each part on its own.
// The error is the context's, or says why there is nothing to judge:
// [ErrUnsealed] (also for a spill pruned meanwhile) or [ErrNewerFormat].
func Check(ctx context.Context, entry Entry) ([]*FileError, error) {
	r, err := open(entry.Path, entry.Version)
	if errors.Is(err, ErrUnsealed) || errors.Is(err, ErrNewerFormat) {
		return nil, err
	}
	if err == nil {
		err = r.Verify(ctx, 0, 1)
		_ = r.Close()
	}
	found := damage{}
	found.add(err)
	manifest := filepath.Join(entry.Path, manifestName)
	if found[manifest] != nil {
		names, _ := os.ReadDir(entry.Path) // If this fails, the manifest's error says why.
		for _, name := range names {
			if part, ok := parsePartName(name.Name()); ok && ctx.Err() == nil {
				f, err := openFile(entry.Path, entry.Version, part)
				if err == nil {
					err = verifyAndClose(ctx, f)
				}
				found.add(err)
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if _, err := os.Lstat(manifest); errors.Is(err, fs.ErrNotExist) {
		return nil, &FileError{Path: entry.Path, Err: unsealedError{}}
	}
	return found.sorted(), nil
}

func verifyAndClose(ctx context.Context, part *file) error {
	defer part.close()
	if _, err := part.index(); err != nil {
		return err
	}
	return part.verify(ctx, 0, 1)
}

// damage holds the first error found in each file, by path.
type damage map[string]*FileError

// add records the file errors in err, which may be nil or joined.
func (d damage) add(err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, each := range joined.Unwrap() {
			d.add(each)
		}
	} else if failed, ok := errors.AsType[*FileError](err); ok && d[failed.Path] == nil {
		d[failed.Path] = failed
	}
}

func (d damage) sorted() []*FileError {
	var files []*FileError
	for _, path := range slices.Sorted(maps.Keys(d)) {
		files = append(files, d[path])
	}
	return files
}

func (d damage) join() error {
	var errs []error
	for _, err := range d.sorted() {
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
