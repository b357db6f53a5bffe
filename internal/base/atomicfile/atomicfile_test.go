package atomicfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func text(s string) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, s)
		return err
	}
}

func wantOnly(t *testing.T, path, want string) {
	t.Helper()
	got, err := os.ReadFile(path)
	files, _ := os.ReadDir(filepath.Dir(path))
	if err != nil || string(got) != want || len(files) != 1 {
		t.Fatalf("got %.20q, %v among %v; want only %q", got, err, files, want)
	}
}

func TestTargetChangesOnlyOnCommit(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("f", []byte("old"), 0o600))
	file, err := Create("f")
	must(t, err)
	defer file.Discard()
	must(t, text("new")(file))
	if got, _ := os.ReadFile("f"); string(got) != "old" {
		t.Errorf("before Commit the target holds %q", got)
	}
	if target, ok := TargetOf(file.Name()); !ok || target != "f" {
		t.Errorf("TargetOf(%q) = %q, %v", file.Name(), target, ok)
	}
	must(t, file.Commit())
	wantOnly(t, "f", "new")
	if info, _ := os.Stat("f"); info.Mode().Perm() != 0o600 {
		t.Errorf("a private file became %v", info.Mode())
	}
}

func TestFailureLeavesTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("é", 127))
	must(t, Write(path, text("old")))
	failure := errors.New("failure")
	err := Write(path, func(w io.Writer) error { return errors.Join(text(strings.Repeat("x", 1<<20))(w), failure) })
	if !errors.Is(err, failure) {
		t.Fatal(err)
	}
	wantOnly(t, path, "old")
}

func TestWritesThroughLinks(t *testing.T) {
	target, link := filepath.Join(t.TempDir(), "f"), filepath.Join(t.TempDir(), "link")
	relative, err := filepath.Rel(filepath.Dir(link), target)
	must(t, err)
	must(t, os.Symlink(relative, link))
	for _, content := range []string{"dangling", "existing"} {
		must(t, Write(link, text(content)))
		wantOnly(t, target, content)
	}
}

func TestRefusalsNameTheTarget(t *testing.T) {
	dir := t.TempDir()
	must(t, syscall.Mkfifo(dir+"/pipe", 0o600))
	for _, path := range []string{dir, dir + "/pipe", dir + "/absent/f", dir + "/absent/"} {
		if err := Write(path, text("x")); err == nil || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), ".tmp") {
			t.Errorf("%s: %v", path, err)
		}
	}
}
