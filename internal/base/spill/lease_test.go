package spill

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/unprivileged"
)

var first, second = Owner{Token: 1, Job: 7, Attempt: 1}, Owner{Token: 2}

// holdUntilInputEnds is a rank of the store first. It calls Hold for each line
// of input, and prints the outcome.
func holdUntilInputEnds(dir string) {
	if os.Getenv("SPILL_TEST_LOCKLESS") != "" {
		setLock = noLocks
	}
	patience = 20 * time.Second
	lease := NewLease(dir, first)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		fmt.Println(lease.Hold())
	}
	lease.Release()
}

func noLocks(uintptr, int, *syscall.Flock_t) error { return syscall.ENOSYS }

type holder struct {
	*exec.Cmd
	in  io.WriteCloser
	out *bufio.Scanner
}

// startHolders starts processes that all call Hold at once.
func startHolders(t *testing.T, dir string, count int) []holder {
	holders := make([]holder, count)
	for i := range holders {
		h := holder{Cmd: exec.CommandContext(t.Context(), os.Args[0])}
		h.Env = append(os.Environ(), roleVariable+"=holder", dirVariable+"="+dir)
		out, err := h.StdoutPipe()
		must(t, err)
		h.in, err = h.StdinPipe()
		must(t, errors.Join(err, h.Start()))
		t.Cleanup(func() { _ = h.Wait() })
		h.out = bufio.NewScanner(out)
		holders[i] = h
	}
	for _, h := range holders {
		fmt.Fprintln(h.in)
	}
	for _, h := range holders {
		h.expect(t, "<nil>")
	}
	return holders
}

func (h holder) expect(t *testing.T, words string) {
	t.Helper()
	if h.out.Scan(); !strings.Contains(h.out.Text(), words) {
		t.Fatalf("the holder got %q, want %q", h.out.Text(), words)
	}
}

func (h holder) kill(t *testing.T) {
	must(t, h.Process.Kill())
	_ = h.Wait()
}

func lease(t *testing.T, dir string, owner Owner) *Lease {
	l := NewLease(dir, owner)
	t.Cleanup(l.Release)
	return l
}

func wantInUse(t *testing.T, l *Lease, words string) {
	t.Helper()
	defer func(before time.Duration) { patience = before }(patience)
	patience = 0
	if err := l.Hold(); !errors.Is(err, ErrInUse) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want a refusal with %q", err, words)
	}
}

func TestTheDirectoryIsOwnedUntilTheLastHolderDies(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "spill")
	stranger := lease(t, dir, second)
	for _, h := range startHolders(t, dir, 4) {
		wantInUse(t, stranger, "opened by process")
		h.kill(t)
	}
	must(t, stranger.Hold())
}

func TestHoldersThatLeaveTogetherLeaveNothing(t *testing.T) {
	dir := t.TempDir()
	holders := startHolders(t, dir, 4)
	for _, h := range holders {
		must(t, h.in.Close())
	}
	for _, h := range holders {
		must(t, h.Wait())
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		t.Errorf("left %v", files)
	}
}

func TestASecondStoreOfOneProcessIsRefusedUnderAnyName(t *testing.T) {
	dir, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(dir, link))
	mine, other := lease(t, dir, first), lease(t, link, second)
	must(t, mine.Hold())
	wantInUse(t, other, "of this process")
	mine.Release()
	must(t, other.Hold())
}

func TestARestartDisplacesRanksThatAreCutOff(t *testing.T) {
	dir := t.TempDir()
	h := startHolders(t, dir, 1)[0]
	wantInUse(t, lease(t, dir, Owner{Token: 2, Job: 7, Attempt: 1}), "")
	wantInUse(t, lease(t, dir, Owner{Token: 2, Job: 8, Attempt: 2}), "")
	must(t, lease(t, dir, Owner{Token: 2, Job: 7, Attempt: 2}).Hold())
	fmt.Fprintln(h.in)
	h.expect(t, "has taken it from this one")
}

func TestWithoutLocksTheLaterStoreWinsAndTheEarlierIsTold(t *testing.T) {
	t.Setenv("SPILL_TEST_LOCKLESS", "1")
	setLock = noLocks
	t.Cleanup(func() { setLock = syscall.FcntlFlock })
	dir := t.TempDir()
	h, later := startHolders(t, dir, 2)[0], lease(t, dir, second)
	must(t, later.Hold())
	fmt.Fprintln(h.in)
	h.expect(t, "has taken it from this one")
	must(t, later.Hold())
	later.Release()
	fmt.Fprintln(h.in)
	h.expect(t, "<nil>")
}

func TestADirectoryThatWasRemovedIsTakenAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "spill")
	h := startHolders(t, dir, 1)[0]
	must(t, os.RemoveAll(dir))
	fmt.Fprintln(h.in)
	h.expect(t, "<nil>")
	wantInUse(t, lease(t, dir, second), "")
}

func TestAnotherUsersOwnerFile(t *testing.T) {
	dir := t.TempDir()
	h, mine := startHolders(t, dir, 1)[0], lease(t, dir, second)
	must(t, os.Chmod(filepath.Join(dir, ownerName), 0o444))
	unprivileged.Thread(t)
	wantInUse(t, mine, "opened by process")
	h.kill(t)

	must(t, os.Chmod(dir, 0o555))
	err := mine.Hold()
	must(t, os.Chmod(dir, 0o755))
	if !errors.Is(err, fs.ErrPermission) {
		t.Errorf("in a directory that cannot be written: %v", err)
	}
	must(t, mine.Hold())
}

func TestUnreadableSpillsAreNeverRemoved(t *testing.T) {
	dir := t.TempDir()
	var paths []string
	for number := range uint64(7) {
		paths = append(paths, newFixture(number, 100, 10, 2).spill(t, dir))
	}
	for _, path := range []string{paths[0] + "/manifest", paths[1] + "/part-000001", paths[2]} {
		must(t, os.Chmod(path, 0))
		t.Cleanup(func() { must(t, os.Chmod(path, 0o700)) })
	}
	setFormat(t, paths[3]+"/part-000000", 2)
	unprivileged.Thread(t)
	must(t, Prune(dir, 1, newFixture(4, 100, 10, 2).Version))
	wantNumbers(t, dir, 6, 4, 3, 2, 1, 0)
}

func TestABrokenLinkIsNoEmptyDirectory(t *testing.T) {
	link := filepath.Join(t.TempDir(), "scratch")
	must(t, os.Symlink(link+"-unmounted", link))
	for _, dir := range []string{link, link + "/spill"} {
		if _, err := List(dir); err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", dir, err)
		}
	}
}

func TestResolve(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, errors.Join(err, os.MkdirAll(root+"/real/work", 0o777), os.Symlink(root+"/real/work", root+"/link")))
	t.Chdir(root + "/link")
	for path, want := range map[string]string{
		".": "/real/work", "a/b/": "/real/work/a/b", "../spill": "/real/spill", root + "/link/../x": "/real/x", root + "/link/x": "/real/work/x",
	} {
		if got, err := Resolve(path); err != nil || got != root+want {
			t.Errorf("%s: got %s, %v; want %s", path, got, err, root+want)
		}
	}
}
