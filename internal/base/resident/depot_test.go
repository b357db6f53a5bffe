package resident

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/internal/testkit/unprivileged"
)

func filePages(t *testing.T, d *Depot) int64 {
	t.Helper()
	var info unix.Stat_t
	must(t, unix.Stat(d.arena.path, &info))
	return info.Blocks * 512 / PageBytes
}

// mappingField reads a line of /proc/self/smaps for the mapping that starts at memory.
func mappingField(t *testing.T, memory []byte, field string) string {
	t.Helper()
	maps, err := os.ReadFile("/proc/self/smaps")
	must(t, err)
	found := regexp.MustCompile(fmt.Sprintf(`(?ms)^%x-.*?^%s: *(.*?)$`, plain.Address(memory), field)).FindSubmatch(maps)
	if found == nil {
		t.Fatalf("no %s for the mapping at %x", field, plain.Address(memory))
	}
	return string(found[1])
}

func TestOnlyCommittedPagesTakeMemory(t *testing.T) {
	forgotten := 0
	d, err := Open(newJob(t), testKey, func(pages []byte) { forgotten += len(pages) / PageBytes })
	must(t, err)
	if _, err := d.Reserve(1 << 60); !errors.Is(err, fault.ErrNoMemory) {
		t.Fatal(err)
	}
	memory, err := d.Reserve(1 << 40)
	must(t, err)
	defer abandon(t, d)
	if plain.Address(memory)%PageBytes != 0 || memory[len(memory)-1] != 0 || filePages(t, d) != 0 {
		t.Fatal("a new arena must be aligned, readable and free")
	}
	must(t, submit(d, memory, 0, 9, 1))
	must(t, d.Commit(0, 3*PageBytes))
	if filePages(t, d) != 3 || forgotten != 3 || !bytes.Equal(memory[PageBytes:][:PageBytes], pageOf(9)) {
		t.Fatalf("%d pages in the file, %d forgotten, or a committed page changed", filePages(t, d), forgotten)
	}
	if rss, flags := mappingField(t, memory, "Rss"), mappingField(t, memory, "VmFlags"); rss != "6144 kB" || !strings.Contains(flags, " dc") {
		t.Errorf("want all pages mapped, and none for a forked child: %s, flags %s", rss, flags)
	}
	d.Release(PageBytes, 4*PageBytes)
	if memory[PageBytes] != 0 || filePages(t, d) != 1 || forgotten != 5 {
		t.Fatalf("%d pages in the file and %d forgotten after the release", filePages(t, d), forgotten)
	}
	must(t, d.Commit(PageBytes, PageBytes))
	if !bytes.Equal(memory[PageBytes:][:PageBytes], pageOf(0)) {
		t.Error("a page came back with its old bytes")
	}
	for _, bad := range []run{{1, PageBytes}, {0, 1}, {1 << 40, PageBytes}, {PageBytes, 1<<64 - PageBytes}} {
		if d.Commit(bad.offset, bad.bytes) == nil {
			t.Errorf("committed %v", bad)
		}
	}
}

func TestPagesAreHugeWhereTheKernelCanCollapse(t *testing.T) {
	d, memory := newDepot(t, newJob(t), testKey)
	must(t, d.Commit(0, 4*PageBytes))
	before := mappingField(t, memory, "ShmemPmdMapped")
	// If asking afterwards gains nothing, Commit got what there was to get.
	if _ = unix.Madvise(memory[:4*PageBytes], unix.MADV_COLLAPSE); before == "0 kB" && mappingField(t, memory, "ShmemPmdMapped") != before {
		t.Error("huge pages can be had, and Commit took none")
	}
	t.Log("in huge pages:", before)
}

func TestEntriesFollowWhatWasWritten(t *testing.T) {
	job := newJob(t)
	d, _ := newDepot(t, job, testKey)
	must(t, errors.Join(
		d.Write(1, 10, false, []byte("a")), d.MarkCommitted(1, 10), d.MarkCommitted(1, 10),
		d.Write(1, 9, false, []byte("old")), d.Write(1, 9, true, []byte("b")),
		d.Write(0, 11, true, []byte("old")), d.Write(0, 11, false, []byte("c")),
		d.Write(0, 3, true, nil), d.Remove(0, 3), d.Remove(0, 3)))
	if d.MarkCommitted(0, 3) == nil || d.Write(-1, 1, true, nil) == nil {
		t.Error("accepted a removed entry or a negative store")
	}
	next, _ := newDepot(t, job, testKey)
	must(t, d.Close(false))
	orphansOf(t, next, 0, 1) // still mapped
	if err := d.Write(0, 12, true, nil); !errors.Is(err, fault.ErrClosed) {
		t.Error(err)
	}
	must(t, d.Unmap())
	want := []Entry{{0, 11, false, []byte("c")}, {1, 9, true, []byte("b")}, {1, 10, true, []byte("a")}}
	if got := orphansOf(t, next, 1, 0)[0].Entries; fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	must(t, next.Discard(d.ID(), 1))
	if got := orphansOf(t, next, 1, 0)[0].Entries; fmt.Sprint(got) != fmt.Sprint(want[:1]) {
		t.Fatalf("after discarding store 1: %v", got)
	}
	must(t, errors.Join(next.Discard(d.ID(), 0), next.Discard(d.ID(), 0), next.Close(true)))
	wantEmpty(t, job)
}

func TestAdoptedPagesAreTheOrphansOwn(t *testing.T) {
	job := newJob(t)
	id := newOrphan(t, job, testKey).arena
	d, memory := newDepot(t, job, testKey)
	must(t, d.Commit(0, PageBytes))
	for what, err := range map[string]error{
		"a hole":               d.Adopt(id, 0, PageBytes, 2*PageBytes),
		"past the end":         d.Adopt(id, PageBytes, PageBytes, 2*PageBytes),
		"an overflowing range": d.Adopt(id, 1<<64-PageBytes, PageBytes, 2*PageBytes),
		"over committed pages": d.Adopt(id, PageBytes, 0, PageBytes),
		"an unknown arena":     d.Adopt(id+2, PageBytes, PageBytes, PageBytes),
	} {
		if err == nil {
			t.Errorf("adopted %s", what)
		}
	}
	page := memory[3*PageBytes:][:PageBytes]
	must(t, d.Adopt(id, PageBytes, 3*PageBytes, PageBytes))
	if d.Commit(2*PageBytes, 2*PageBytes) == nil || !strings.Contains(mappingField(t, page, "VmFlags"), " dc") {
		t.Error("adopted pages were handed out as new ones, or to forked children")
	}
	d.Release(3*PageBytes, PageBytes)
	must(t, d.Adopt(id, PageBytes, 3*PageBytes, PageBytes))
	must(t, d.Discard(id, 0))
	if !bytes.Equal(page, pageOf(7)) {
		t.Error("the page did not outlast Release and Discard")
	}
	d.Release(3*PageBytes, PageBytes)
	must(t, d.Commit(3*PageBytes, PageBytes))
	if !bytes.Equal(page, pageOf(0)) {
		t.Error("the orphan's bytes stayed")
	}
}

func TestUnusableFilesAreLeftOut(t *testing.T) {
	relabel := func(change func(*label)) func(string) error {
		return func(path string) error {
			content, err := os.ReadFile(path)
			l, _ := decodeLabel(content)
			change(&l)
			return errors.Join(err, os.WriteFile(path, l.appendTo(nil), 0o600))
		}
	}
	moved := func(link func(from, to string) error) func(string) error {
		return func(path string) error {
			outside := filepath.Join(filepath.Dir(path), "..", "outside")
			return errors.Join(os.Rename(path, outside), link(outside, path))
		}
	}
	all := []fileKind{ownerFile, arenaFile, committedFile}
	labels := []fileKind{ownerFile, committedFile}
	for name, c := range map[string]struct {
		kinds []fileKind
		spoil func(path string) error
	}{
		"missing":       {all, os.Remove},
		"symbolic link": {all, moved(os.Symlink)},
		"hard link":     {all, moved(os.Link)},
		"FIFO":          {all, moved(func(_, to string) error { return unix.Mkfifo(to, 0o600) })},
		"directory":     {all, moved(func(_, to string) error { return os.Mkdir(to, 0o700) })},
		"public":        {all, func(path string) error { return os.Chmod(path, 0o644) }},
		"truncated":     {all, func(path string) error { return os.Truncate(path, 80) }},
		"huge":          {labels, func(path string) error { return os.Truncate(path, 1<<40) }},
		"other job":     {labels, relabel(func(l *label) { l.job += "x" })},
		"other key":     {labels, relabel(func(l *label) { l.key += "x" })},
		"other boot":    {labels, relabel(func(l *label) { l.boot += "x" })},
		"other user":    {labels, relabel(func(l *label) { l.user++ })},
		"other arena":   {labels, relabel(func(l *label) { l.arena++ })},
		"other version": {labels[1:], relabel(func(l *label) { l.version++ })},
		"other store":   {labels[1:], relabel(func(l *label) { l.store++ })},
		"other owner": {all, func(path string) error {
			if os.Geteuid() != 0 { // only root can give a file away, or open one that is not its own
				return os.Chmod(path, 0)
			}
			return os.Chown(path, 1, 1)
		}},
	} {
		for _, kind := range c.kinds {
			t.Run(name+" "+string(kind), func(t *testing.T) {
				job := newJob(t)
				good, bad := newOrphan(t, job, testKey), newOrphan(t, job, testKey).sibling(kind)
				newOrphan(t, job, "another key")
				newOrphan(t, Job{job.Dir, "another job"}, testKey)
				bad.version = 7
				must(t, c.spoil(filepath.Join(job.Path(), bad.String())))
				d, _ := newDepot(t, job, testKey)
				orphans, living, err := d.Orphans()
				orphans = slices.DeleteFunc(orphans, func(o Orphan) bool { return len(o.Entries) == 0 })
				if err != nil || living != 0 || len(orphans) != 1 || orphans[0].ID != good.arena {
					t.Errorf("got %v, %d living, error %v; want only %d", orphans, living, err, good.arena)
				}
				if kind != committedFile && d.Adopt(bad.arena, PageBytes, 0, PageBytes) == nil {
					t.Error("adopted it")
				}
				_, err = List(job.Dir)
				must(t, err)
			})
		}
	}
}

func TestAFileSizeLimitIsAnError(t *testing.T) {
	if got := start(t, newJob(t), "limited").line(t); got != "refused" {
		t.Fatal(got)
	}
}

func init() {
	roles["limited"] = func() {
		orDie(unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: PageBytes, Max: PageBytes}))
		d, memory, err := reserve(FromEnvironment(), testKey)
		orDie(err)
		orDie(submit(d, memory, 0, 1, 0))
		// The kernel's own refusal would come with SIGXFSZ, and would not name ulimit.
		for _, err := range []error{d.Commit(PageBytes, PageBytes), d.Write(0, 2, false, pageOf(0))} {
			if !errors.Is(err, fault.ErrNoMemory) || !strings.Contains(err.Error(), "ulimit -f") {
				panic(err)
			}
		}
		fmt.Println("refused")
	}
}

func TestAFullDirectoryIsAnError(t *testing.T) {
	dir := unprivileged.Tmpfs(t, "9m")
	if dir == "" {
		return
	}
	t.Setenv(DirVariable, dir)
	t.Setenv(JobVariable, "full")
	job := FromEnvironment()
	wantFull := func(err error) {
		t.Helper()
		if !errors.Is(err, fault.ErrNoMemory) || !strings.Contains(err.Error(), job.Dir) {
			t.Fatalf("got %v, want ErrNoMemory and the directory", err)
		}
	}
	d, memory := newDepot(t, job, testKey)
	must(t, submit(d, memory, 0, 5, 2))
	wantFull(d.Commit(0, 6*PageBytes)) // the first of its two runs fits
	if filePages(t, d) != 1 || !bytes.Equal(memory[2*PageBytes:][:PageBytes], pageOf(5)) {
		t.Fatal("the failed commit changed the arena")
	}

	// Two that each see enough room, and together find too little.
	other, _ := newDepot(t, job, testKey)
	for range 20 {
		results := make(chan error)
		for _, each := range []*Depot{d, other} {
			go func() { results <- each.Commit(8*PageBytes, 3*PageBytes) }()
		}
		wantFull(errors.Join(<-results, <-results))
		d.Release(8*PageBytes, 3*PageBytes)
		other.Release(8*PageBytes, 3*PageBytes)
	}
	must(t, other.Close(true))

	must(t, d.Commit(0, PageBytes))
	ballast := filepath.Join(job.Dir, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 9<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatal(err)
	}
	copy(memory, pageOf(6))
	if bytes.Count(memory[:16*PageBytes], []byte{0}) != 14*PageBytes {
		t.Error("empty pages must read as zeros")
	}
	wantFull(d.Write(0, 6, false, nil))
	_, _, err := reserve(job, testKey)
	wantFull(err)
	must(t, os.Remove(ballast))
	must(t, errors.Join(d.Write(0, 6, false, nil), d.Close(true)))
	wantEmpty(t, job)
}

// BenchmarkEntries is what resident copies add to a steady submit.
func BenchmarkEntries(b *testing.B) {
	d, _ := newDepot(b, newJob(b), testKey)
	record := make([]byte, 256)
	for version := uint64(1); b.Loop(); version++ {
		must(b, errors.Join(d.Write(0, version, false, record), d.MarkCommitted(0, version), d.Remove(0, version-1)))
	}
}
