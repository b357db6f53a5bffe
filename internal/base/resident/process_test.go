package resident

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"
)

func init() {
	roles["owner"] = func() {
		job := FromEnvironment()
		d, memory, err := reserve(job, testKey)
		orDie(err)
		orDie(submit(d, memory, 0, 7, 1))
		// Each of these would drop the lock if it opened this process's own label.
		second, _, err := reserve(job, testKey)
		orDie(err)
		_, _, err = second.Orphans()
		orDie(err)
		if second.Adopt(d.ID(), PageBytes, 0, PageBytes) == nil || second.Discard(d.ID(), 0) == nil {
			panic("took a living arena")
		}
		orDie(second.Close(true))
		jobs, err := List(job.Dir)
		orDie(err)
		if !errors.Is(jobs[0].Clear(), ErrInUse) {
			panic("cleared its own job")
		}
		fmt.Println(d.ID())
		linger()
	}
	roles["adopter"] = func() {
		d, _, err := reserve(FromEnvironment(), testKey)
		orDie(err)
		orphans, _, err := d.Orphans()
		orDie(err)
		orDie(d.Adopt(orphans[0].ID, PageBytes, 0, PageBytes))
		fmt.Println(orphans)
		linger()
	}
	roles["submitter"] = func() {
		d, memory, err := reserve(FromEnvironment(), testKey)
		orDie(err)
		for version := uint64(1); ; version++ {
			orDie(submit(d, memory, 0, version, version%2))
			orDie(d.Write(0, version, true, fmt.Append(nil, version%2)))
			orDie(d.Remove(0, version-1))
			if version == 1 {
				fmt.Println("committed")
			}
		}
	}
}

func TestAnArenaIsAdoptableOnlyOnceItsProcessHasEnded(t *testing.T) {
	job := newJob(t)
	owner := start(t, job, "owner")
	id, err := strconv.ParseUint(owner.line(t), 10, 64)
	must(t, err)
	d, memory := newDepot(t, job, testKey)

	must(t, owner.Process.Signal(syscall.SIGSTOP))
	orphansOf(t, d, 0, 1)
	if _, living, err := d.Orphans(id); living != 0 || err != nil {
		t.Errorf("a known arena counted as living: %d, %v", living, err)
	}
	for _, err := range []error{d.Adopt(id, PageBytes, 0, PageBytes), d.Discard(id, 0)} {
		if !errors.Is(err, ErrInUse) {
			t.Errorf("taking a frozen process's arena: %v", err)
		}
	}

	owner.kill(t)
	if got, want := fmt.Sprint(orphansOf(t, d, 1, 0)), fmt.Sprint([]Orphan{{id, 2 * PageBytes, []Entry{{0, 7, true, []byte("1")}}}}); got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
	must(t, d.Adopt(id, PageBytes, 5*PageBytes, PageBytes))
	if !bytes.Equal(memory[5*PageBytes:][:PageBytes], pageOf(7)) {
		t.Error("the adopted page has other bytes")
	}
}

func TestRanksSeeOneListAndTheirDeathLosesNothing(t *testing.T) {
	job := newJob(t)
	for range 3 {
		newOrphan(t, job, testKey)
	}
	d, memory := newDepot(t, job, testKey)
	orphans := orphansOf(t, d, 3, 0)
	var ranks []child
	for range 6 {
		ranks = append(ranks, start(t, job, "adopter"))
	}
	for _, rank := range ranks {
		if got := rank.line(t); got != fmt.Sprint(orphans) {
			t.Errorf("a rank saw %s, want %v", got, orphans)
		}
	}
	for _, rank := range ranks {
		rank.kill(t)
	}
	orphansOf(t, d, 3+len(ranks), 0)
	must(t, d.Adopt(orphans[0].ID, PageBytes, 0, PageBytes))
	if !bytes.Equal(memory[:PageBytes], pageOf(7)) {
		t.Error("the page has other bytes after its first adopters died")
	}
}

func TestAKillAtAnyInstantLeavesAWholeVersion(t *testing.T) {
	job := newJob(t)
	d, memory := newDepot(t, job, testKey)
	random := rand.New(rand.NewPCG(1, 2))
	for range 25 {
		victim := start(t, job, "submitter")
		victim.line(t)
		time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
		victim.kill(t)
		orphan := orphansOf(t, d, 1, 0)[0]
		if len(orphan.Entries) == 0 || !orphan.Entries[0].Committed {
			t.Fatalf("no committed version in %v", orphan)
		}
		for _, entry := range orphan.Entries {
			page, err := strconv.ParseUint(string(entry.Record), 10, 64)
			must(t, errors.Join(err, d.Adopt(orphan.ID, page*PageBytes, 0, PageBytes)))
			if !bytes.Equal(memory[:PageBytes], pageOf(entry.Version)) {
				t.Fatalf("version %d has other bytes", entry.Version)
			}
			d.Release(0, PageBytes)
		}
		must(t, d.Discard(orphan.ID, 0))
	}
	must(t, d.Close(true))
	wantEmpty(t, job)
}

func wantEmpty(t *testing.T, job Job) {
	t.Helper()
	if left, err := os.ReadDir(job.Dir); err != nil || len(left) > 0 {
		inside, _ := os.ReadDir(job.Path())
		t.Fatalf("left behind: %v %v, error %v", left, inside, err)
	}
}

// The last to close removes the directory, and so may a person, just as another opens.
func TestOpeningRacesWithClosingAndClearing(t *testing.T) {
	job := newJob(t)
	var group sync.WaitGroup
	for range 3 {
		group.Go(func() {
			for range 150 {
				d, _, err := reserve(job, testKey)
				if err == nil {
					err = errors.Join(d.Write(0, 1, false, nil), d.MarkCommitted(0, 1), d.Close(true), d.Unmap())
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for range 300 {
		if err := (Summary{Path: job.Path()}).Clear(); err != nil && !errors.Is(err, ErrInUse) {
			t.Error(err)
		}
	}
	group.Wait()
	wantEmpty(t, job)
}
