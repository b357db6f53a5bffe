package spill

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"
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
