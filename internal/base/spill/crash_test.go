package spill

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"
)

const (
	roleVariable = "SPILL_TEST_ROLE"
	dirVariable  = "SPILL_TEST_DIR"
)

// TestMain lets the test binary stand in for a job that spills.
func TestMain(m *testing.M) {
	if os.Getenv(roleVariable) == "writer" {
		fmt.Fprintln(os.Stderr, spillForever(os.Getenv(dirVariable)))
		os.Exit(1)
	}
	if os.Getenv(roleVariable) == "holder" {
		holdUntilInputEnds(os.Getenv(dirVariable))
		return
	}
	// A fixed seed, unless -rapid.seed gives another.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func crashFixture(number uint64) fixture { return newFixture(number, 900_000, 50_000, 3) }

// spillForever keeps one version, and prints each number once it is sealed.
func spillForever(dir string) error {
	entries, err := List(dir)
	if err != nil {
		return err
	}
	for number := entries[0].Number + 1; ; number++ {
		f := crashFixture(number)
		for part, extents := range f.parts {
			if err := WritePart(context.Background(), dir, f.Version, part, extents); err != nil {
				return err
			}
		}
		if sealed, err := Seal(dir, f.Version); !sealed {
			return fmt.Errorf("not sealed: %w", err)
		}
		fmt.Println(number)
		if err := Prune(dir, 1); err != nil {
			return err
		}
	}
}

func TestSIGKILLLeavesTheLastSealedVersion(t *testing.T) {
	const seed = 1
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	dir := t.TempDir()
	crashFixture(0).spill(t, dir)
	unfinished := 0
	for range 40 {
		promised := killWriter(t, dir, random.Float64())
		entries, err := List(dir)
		must(t, err)
		var newest uint64
		for _, entry := range entries {
			if errors.Is(entry.Err, ErrUnsealed) {
				unfinished++
				continue
			}
			must(t, entry.Err)
			must(t, crashFixture(entry.Number).load(t, dir))
			newest = max(newest, entry.Number)
		}
		if newest < promised {
			t.Fatalf("version %d was sealed, but the newest left is %d", promised, newest)
		}
	}
	if unfinished == 0 {
		t.Error("no kill landed inside a spill")
	}
	crashFixture(1<<20).spill(t, dir)
	must(t, Prune(dir, 1))
	wantNumbers(t, dir, 1<<20)
}

// killWriter times one cycle of a writer, kills it that fraction of the way
// through the next, and returns the last version that it reported sealed.
func killWriter(t *testing.T, dir string, fraction float64) (sealed uint64) {
	writer := exec.CommandContext(t.Context(), os.Args[0])
	writer.Env = append(os.Environ(), roleVariable+"=writer", dirVariable+"="+dir)
	writer.Stderr = os.Stderr
	out, err := writer.StdoutPipe()
	must(t, err)
	must(t, writer.Start())
	var start time.Time
	for lines, seen := bufio.NewScanner(out), 0; lines.Scan(); seen++ {
		sealed, err = strconv.ParseUint(lines.Text(), 10, 64)
		must(t, err)
		switch seen {
		case 0:
			start = time.Now()
		case 1:
			time.Sleep(time.Duration(fraction * float64(time.Since(start))))
			must(t, writer.Process.Kill())
		}
	}
	if err := writer.Wait(); writer.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
		t.Fatal("the writer ended by itself:", err)
	}
	return sealed
}
