package resident

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"
)

// A Summary describes what one job has on this node.
type Summary struct {
	Name     string // empty if no label in it can be read
	Path     string
	InUse    bool   // a living process holds some of it; otherwise it is left over
	Bytes    uint64 // of memory or disk, holes not counted
	Modified time.Time
	Stores   []StoreSummary // by key, then store
}

// A StoreSummary lists the versions of which this node has a part.
type StoreSummary struct {
	Key       string
	Store     int
	Committed []uint64
	Pending   []uint64 // written, and marked as committed by no process here
}

// List describes this user's jobs in dir, by name. An empty dir means [DefaultDir].
func List(dir string) ([]Summary, error) {
	dir = cmp.Or(dir, DefaultDir)
	children, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var jobs []Summary
	for _, child := range children {
		hash, ours := strings.CutPrefix(child.Name(), directoryPrefix())
		if !ours || len(hash) != 16 || strings.Trim(hash, "0123456789abcdef") != "" {
			continue
		}
		job, err := summarize(filepath.Join(dir, child.Name()))
		if err == nil {
			jobs = append(jobs, job)
		} else if unlessUnusable(err) != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(jobs, func(a, b Summary) int { return cmp.Compare(a.Name, b.Name) })
	return jobs, nil
}

// Clear removes the job's files, unless it is in use by now: that is [ErrInUse].
func (s Summary) Clear() error { return clearPath(s.Path, false) }

func summarize(path string) (Summary, error) {
	dir, err := openDirectory(path)
	if err != nil {
		return Summary{}, err
	}
	defer dir.close()
	names, err := dir.names()
	var info unix.Stat_t
	if err = errors.Join(err, unix.Fstat(dir.fd, &info)); err != nil {
		return Summary{}, err
	}
	s := Summary{Path: path, InUse: dir.inUse(names), Modified: time.Unix(info.Mtim.Unix())}
	for _, text := range names {
		if unix.Fstatat(dir.fd, text, &info, unix.AT_SYMLINK_NOFOLLOW) == nil {
			s.Bytes += uint64(info.Blocks) * 512
		}
		var l label
		name, ok := parseName(text)
		switch {
		case ok && name.isEntry():
			l, err = dir.readLabel(name)
		case ok && (name.kind == ownerFile || name.kind == holdFile):
			l.origin, err = dir.claimant(name)
		}
		if err != nil {
			return Summary{}, err
		}
		if l.job == "" || (Job{filepath.Dir(path), l.job}).Path() != path {
			continue
		}
		s.Name = l.job
		if name.isEntry() && l.origin == localOrigin(l.job, l.key, name.arena) && l.describes(name) && xxh3.HashString(l.key) == name.key {
			s.add(l.key, name)
		}
	}
	for i := range s.Stores {
		store := &s.Stores[i]
		store.Pending = slices.DeleteFunc(store.Pending, func(v uint64) bool { return slices.Contains(store.Committed, v) })
	}
	return s, nil
}

func (s *Summary) add(key string, entry fileName) {
	store := StoreSummary{Key: key, Store: entry.store}
	i, found := slices.BinarySearchFunc(s.Stores, store, func(a, b StoreSummary) int {
		return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Store, b.Store))
	})
	if !found {
		s.Stores = slices.Insert(s.Stores, i, store)
	}
	versions := &s.Stores[i].Pending
	if entry.kind == committedFile {
		versions = &s.Stores[i].Committed
	}
	if at, found := slices.BinarySearch(*versions, entry.version); !found {
		*versions = slices.Insert(*versions, at, entry.version)
	}
}
