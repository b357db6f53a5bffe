package spill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// Entry is one spill in a directory.
type Entry struct {
	// Version has only Number and ID if the manifest's header is unusable.
	Version
	// Path is the spill's own directory.
	Path string
	// Written is when its last part was written; zero if unknown.
	Written time.Time
	// Err is nil if the manifest is intact. Otherwise it wraps ErrUnsealed,
	// ErrCorrupt, ErrNewerFormat or an I/O error.
	Err error
}

// List returns the spills in dir, newest first: by Number, then by the time they
// were written. It reads every manifest in full but no part, so in a large job
// one rank should call it and tell the others. A missing dir is [fs.ErrNotExist].
func List(dir string) ([]Entry, error) {
	entries, err := scan(dir)
	for i, entry := range entries {
		if entry.Err != nil {
			continue
		}
		r, err := open(entry.Path, entry.Version)
		if err == nil {
			err = r.manifest.verify(context.Background(), 0, 1)
			_ = r.Close()
		}
		entries[i].Err = err
	}
	return entries, err
}

// scan is List reading only the manifests' headers.
func scan(dir string) ([]Entry, error) {
	names, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = cmp.Or(brokenLink(dir), err)
	}
	if err != nil {
		return nil, err
	}
	var entries []Entry
	for _, name := range names {
		v, ok := parseSpillName(name.Name())
		if !ok || name.Type().IsRegular() {
			continue
		}
		entry := Entry{Version: v, Path: filepath.Join(dir, name.Name())}
		var r *Reader
		if r, entry.Err = open(entry.Path, v); entry.Err == nil {
			entry.Version, entry.Written = r.Version(), time.Unix(0, r.manifest.written)
			_ = r.Close()
		}
		entries = append(entries, entry)
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(b.Number, a.Number), b.Written.Compare(a.Written), cmp.Compare(b.ID, a.ID))
	})
	return entries, nil
}

// brokenLink returns an error if dir is missing because a link leads nowhere, as
// to a file system that is not mounted. Spills may well exist then.
func brokenLink(dir string) error {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if target, err := os.Readlink(dir); err == nil {
			if _, err := os.Stat(dir); err != nil {
				return fmt.Errorf("%s is a link to %s, which is not there", dir, target)
			}
		}
	}
	return nil
}

// Unreadable reports whether err, from reading a spill, leaves open that the
// spill is good: a file's permissions, a failing disk, or a newer format. It is
// false if any part of err shows the spill to be damaged or unfinished.
func Unreadable(err error) bool {
	return err != nil && !errors.Is(err, ErrCorrupt) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}
