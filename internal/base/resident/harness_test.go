package resident

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

const (
	roleVariable = "RESIDENT_TEST_ROLE"
	testKey      = "state"
)

// roles are what the test binary does as a child process.
var roles = map[string]func(){}

func TestMain(m *testing.M) {
	if role := roles[os.Getenv(roleVariable)]; role != nil {
		role()
		return
	}
	os.Exit(m.Run())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// orDie is must for a child process.
func orDie(err error) {
	if err != nil {
		panic(err)
	}
}

// newJob is in memory, as users' jobs are.
func newJob(t testing.TB) Job {
	t.Helper()
	dir, err := os.MkdirTemp(DefaultDir, "resident-test-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return Job{Dir: dir, Name: "job 1/α"}
}

func reserve(job Job, key string) (*Depot, []byte, error) {
	d, err := Open(job, key, nil)
	if err != nil {
		return nil, nil, err
	}
	memory, err := d.Reserve(1 << 36)
	return d, memory, err
}

func newDepot(t testing.TB, job Job, key string) (*Depot, []byte) {
	t.Helper()
	d, memory, err := reserve(job, key)
	must(t, err)
	t.Cleanup(func() { abandon(t, d) })
	return d, memory
}

// abandon makes an orphan of a depot.
func abandon(t testing.TB, d *Depot) {
	t.Helper()
	must(t, d.Close(false))
	must(t, d.Unmap())
}

// submit fills a page with the version's number and commits the version.
func submit(d *Depot, memory []byte, store int, version, page uint64) error {
	if err := d.Commit(page*PageBytes, PageBytes); err != nil {
		return err
	}
	copy(memory[page*PageBytes:], pageOf(version))
	if err := d.Write(store, version, false, fmt.Append(nil, page)); err != nil {
		return err
	}
	return d.MarkCommitted(store, version)
}

func pageOf(version uint64) []byte { return bytes.Repeat([]byte{byte(version)}, PageBytes) }

// newOrphan leaves an arena with version 7 of store 0 in page 1.
func newOrphan(t testing.TB, job Job, key string) fileName {
	t.Helper()
	d, memory := newDepot(t, job, key)
	must(t, submit(d, memory, 0, 7, 1))
	abandon(t, d)
	return d.owner.name
}

func orphansOf(t testing.TB, d *Depot, wantOrphans, wantLiving int) []Orphan {
	t.Helper()
	orphans, living, err := d.Orphans()
	if err != nil || len(orphans) != wantOrphans || living != wantLiving {
		t.Fatalf("%d orphans and %d living, want %d and %d; error %v", len(orphans), living, wantOrphans, wantLiving, err)
	}
	return orphans
}

type child struct {
	*exec.Cmd
	lines *bufio.Scanner
	input io.Closer
}

func start(t *testing.T, job Job, role string) child {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	cmd := exec.CommandContext(ctx, os.Args[0])
	cmd.Env = append(os.Environ(), roleVariable+"="+role, JobVariable+"="+job.Name, DirVariable+"="+job.Dir)
	cmd.Stderr = os.Stderr
	output, err := cmd.StdoutPipe()
	must(t, err)
	input, err := cmd.StdinPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { cancel(); _ = cmd.Wait() })
	return child{cmd, bufio.NewScanner(output), input}
}

func (c child) line(t *testing.T) string {
	t.Helper()
	if !c.lines.Scan() {
		t.Fatalf("the child ended: %v", c.Wait())
	}
	return c.lines.Text()
}

func (c child) kill(t *testing.T) {
	t.Helper()
	must(t, c.Process.Signal(syscall.SIGKILL))
	_, err := c.Process.Wait()
	must(t, err)
}

// linger keeps a child alive until it is killed or its test ends.
func linger() { _, _ = io.Copy(io.Discard, os.Stdin) }
