package examples

import (
	"go/build"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestBadInputGetsOneMessage(t *testing.T) {
	points, edges := file(t, "p.csv", "1,2\n3,4\n3,4\n"), file(t, "edges", "1 2\n")
	fasta, nowhere := file(t, "a.fa", ">a\nAC\n>b\nAG\n"), filepath.Join(t.TempDir(), "no", "file")
	for _, c := range []struct {
		status  int
		message string
		command []string
	}{
		{1, "no such file", []string{"kmeans", nowhere}},
		{1, "line 3", []string{"kmeans", file(t, "p.csv", "1,2\n3,4\n5,NaN\n"), "--k", "1"}},
		{1, "distinct points, 2", []string{"kmeans", points, "--k", "3"}},
		{1, "scale them down", []string{"kmeans", file(t, "p.csv", "1e200\n-1e200\n"), "--k", "1"}},
		{1, "cannot write " + nowhere, []string{"kmeans", points, "--k", "2", "--out", nowhere}},
		{2, "want RANK@STEP", []string{"kmeans", points, "--kill", "1"}},
		{2, "the last rank is 1", []string{"kmeans", points, "--kill", "2@1"}},
		{2, "no rank alive", []string{"pagerank", edges, "--kill", "0@1, 1@2"}},
		{2, "no rank alive", []string{"pagerank", edges, "--kill", "0-1@2"}},
		{1, "--k 10 is more", []string{"kmeans", points, "--k", "010"}},
		{1, "line 2", []string{"pagerank", file(t, "edges", "1 2\n3 x\n")}},
		{1, "no space left", []string{"pagerank", edges, "--out", "/dev/full"}},
		{2, "--tree", []string{"phylo", fasta}},
		{1, `"c" is not in the alignment`, []string{"phylo", fasta, "--tree", file(t, "tree", "(a:1,c:1);")}},
	} {
		run{program: c.command[0], ranks: 2, args: c.command[1:]}.fail(t, c.status, c.message)
	}
}

func TestKillIsRefusedWhereItWouldEndTheJob(t *testing.T) {
	if mpitest.Launcher(t).Survives() {
		t.Skip("this MPI survives deaths")
	}
	run{program: "kmeans", ranks: 2, args: []string{"--generate", "100", "--kill", "1@1"}}.fail(t, 2, "--kill needs rmastore run --restarts")
}

func TestKillAfterTheEndIsReported(t *testing.T) {
	mpitest.NeedSurvival(t)
	o := run{program: "pagerank", ranks: 2, args: []string{file(t, "edges", "1 1\n"), "--kill", "1@50"}}.succeed(t)
	if !strings.Contains(o.stderr, "--kill 1@50 did not happen") {
		t.Error(o.stderr)
	}
}

func TestOutputGoesThroughALinkAndKeepsItsMode(t *testing.T) {
	target, link := file(t, "scores", "older"), filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(target, link); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(target, 0o600); err != nil {
		t.Fatal(err)
	}
	run{program: "pagerank", ranks: 1, args: []string{file(t, "edges", "5 5\n"), "--out", link}}.succeed(t)
	if mode := must(os.Stat(target)).Mode(); mode != 0o600 || read(target) != "5 1\n" {
		t.Errorf("the link's target has mode %v and holds %q", mode, read(target))
	}
}

func TestExamplesUseOnlyThePublicAPI(t *testing.T) {
	// These handle flags, messages and output files, and know nothing of MPI or the store.
	utilities := []string{"base/atomicfile", "base/typed", "base/words"}
	for _, path := range append(must(filepath.Glob("*/main.go")), must(filepath.Glob("internal/*/*.go"))...) {
		for _, imported := range must(build.ImportDir(filepath.Dir(path), 0)).Imports {
			if _, name, internal := strings.Cut(imported, "rmastore/internal/"); internal && !slices.Contains(utilities, name) {
				t.Fatalf("%s imports %s", filepath.Dir(path), imported)
			}
		}
	}
}
