package hwtest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// These tests are of what Go's runtime can do to an RDMA stack. Starting a job
// is the slow part in the Soft-RoCE machine, so the hazards share two.

func TestGoHazards(t *testing.T)               { hazardsOnOneThread(t) }
func TestGoHazardsOfAnyGoroutine(t *testing.T) { hazardsOfAnyGoroutine(t) }

func TestSoftRoCEGoHazards(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	carried := watchDevice(t)
	hazardsOnOneThread(t)
	carried(collectorRounds * hazardBytes)
}

func TestSoftRoCEGoHazardsOfAnyGoroutine(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	carried := watchDevice(t)
	hazardsOfAnyGoroutine(t)
	carried(hazardBytes / 2)
}

const (
	hazardBytes     = 512 << 10 // a rank
	collectorRounds = 4
	loaders         = 4
)

func hazardsOnOneThread(t *testing.T) {
	// With the signals that UCX takes by default, which the launcher would otherwise spare us.
	env := []string{"UCX_ERROR_SIGNALS=ILL,SEGV,BUS,FPE", "UCX_DEBUG_SIGNO=HUP"}
	mpitest.Run(t, mpitest.Job{Ranks: 2, Env: env}, func(t *testing.T) {
		comm := initMPI(t)
		// Not subtests: those would run on other goroutines.
		for _, hazard := range []func(*testing.T, *rma.Comm){
			otherGoroutinesAreRefused, collectorReleasesTheBuffers, signalsArriveDuringGrowth, freedAddressesAreReused,
		} {
			hazard(t, comm)
		}
		nilDereferencePanics(t)
	})
}

func hazardsOfAnyGoroutine(t *testing.T) {
	mpitest.Run(t, mpitest.Job{Ranks: 2}, func(t *testing.T) {
		comm := initMPI(t, rma.AnyGoroutine)
		store := openHazardStore(t, comm)
		if mpitest.SoftRoCE() { // Open MPI 5 over UCX, which would abort
			refuseOtherGoroutines(t, comm, store)
			return
		}
		// Collective calls move from thread to thread, and loads run side by side.
		for version := 1; version <= 2; version++ {
			must(t, onNewThreads(1, func() error { return submitVersion(store, version, hazardBytes) }))
			must(t, onNewThreads(loaders, func() error { return loadVersion(store, version, hazardBytes) }))
		}
		must(t, onNewThreads(1, func() error { return comm.Barrier(forever) }))
		must(t, store.Close())
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func initMPI(t *testing.T, options ...rma.Option) *rma.Comm {
	t.Helper()
	comm, err := rma.Init(options...)
	must(t, err)
	if mpitest.SoftRoCE() && !rma.Library().PinsMemory {
		t.Fatal("rma does not see the adapter, so the paths for RDMA would not run")
	}
	t.Cleanup(func() {
		if !t.Failed() { // the other rank may be anywhere
			must(t, rma.Finalize())
		}
	})
	return comm
}

// openHazardStore has no checksums, which would hide wrong bytes behind a retry,
// and one copy, so that loads are remote.
func openHazardStore(t *testing.T, comm *rma.Comm) *engine.Store {
	t.Helper()
	store, err := engine.Open(comm, engine.Config{BlockSize: 1, Replicas: 1, NoChecksums: true})
	must(t, err)
	return store
}

// submitVersion submits from a new Go slice.
func submitVersion(store *engine.Store, seed, rankBytes int) error {
	data, first := make([]byte, rankBytes), uint64(store.Comm().Rank()*rankBytes)
	fill(data, seed, first)
	_, err := store.Submit(forever, engine.Blocks{First: first, Data: data})
	return err
}

// loadVersion loads both ranks' data into a new Go slice.
func loadVersion(store *engine.Store, seed, rankBytes int) error {
	got, want := make([]byte, 2*rankBytes), make([]byte, 2*rankBytes)
	if err := store.Load(forever, got, engine.Range{Count: uint64(len(got))}); err != nil {
		return err
	}
	if fill(want, seed, 0); !bytes.Equal(got, want) {
		return fmt.Errorf("version %d loaded as other bytes", seed)
	}
	return nil
}

// onNewThreads makes n calls at once, each on a thread that stays away from other goroutines.
func onNewThreads(n int, call func() error) error {
	results := make(chan error)
	for range n {
		go func() {
			runtime.LockOSThread()
			results <- call()
			select {}
		}()
	}
	var err error
	for range n {
		err = errors.Join(err, <-results)
	}
	return err
}

func otherGoroutinesAreRefused(t *testing.T, comm *rma.Comm) {
	refuseOtherGoroutines(t, comm, openHazardStore(t, comm))
}

func refuseOtherGoroutines(t *testing.T, comm *rma.Comm, store *engine.Store) {
	if err := onNewThreads(1, func() error { return submitVersion(store, 1, hazardBytes) }); !errors.Is(err, rma.ErrWrongThread) {
		t.Fatalf("the first Submit, from another goroutine: %v", err)
	}
	must(t, submitVersion(store, 1, hazardBytes))
	var calling sync.WaitGroup
	for range loaders {
		calling.Go(func() {
			for name, err := range map[string]error{
				"Load":    loadVersion(store, 1, hazardBytes),
				"Submit":  submitVersion(store, 2, hazardBytes),
				"Barrier": comm.Barrier(forever),
				"Close":   store.Close(),
			} {
				if !errors.Is(err, rma.ErrWrongThread) {
					t.Errorf("%s from another goroutine: %v", name, err)
				}
			}
		})
	}
	calling.Wait()
	must(t, loadVersion(store, 1, hazardBytes))
	must(t, store.Close())
}

// The slices of each round take the addresses of the last one's, on new pages.
// An adapter that had cached their registration would use the old ones.
func collectorReleasesTheBuffers(t *testing.T, comm *rma.Comm) {
	store := openHazardStore(t, comm)
	defer meanwhile(10*time.Millisecond, debug.FreeOSMemory)()
	for version := 1; version <= collectorRounds; version++ {
		must(t, submitVersion(store, version, hazardBytes))
		debug.FreeOSMemory()
		must(t, loadVersion(store, version, hazardBytes))
		debug.FreeOSMemory()
	}
	must(t, store.Close())
}

func signalsArriveDuringGrowth(t *testing.T, comm *rma.Comm) {
	var sent atomic.Int64
	process, thread := os.Getpid(), unix.Gettid()
	stop := meanwhile(200*time.Microsecond, func() {
		if unix.Tgkill(process, thread, unix.SIGURG) == nil { // how Go preempts
			sent.Add(1)
		}
	})
	defer stop()

	store := openHazardStore(t, comm)
	sizes := []int{64 << 10, 3 << 20} // beyond the first window's headroom
	for i, size := range sizes {
		must(t, submitVersion(store, i, size))
		must(t, loadVersion(store, i, size))
	}
	if windows := store.Stats().Windows; rma.Library().PinsMemory && windows < uint64(len(sizes)) {
		t.Errorf("%d growing versions made only %d windows", len(sizes), windows)
	}
	must(t, store.Close())
	if sent.Load() == 0 {
		t.Error("no signal was sent")
	}
}

// Go unmaps memory by raw system calls, which a registration cache does not
// see, and the kernel hands the same addresses out again.
func freedAddressesAreReused(t *testing.T, comm *rma.Comm) {
	for seed := range 3 {
		memory, err := rma.Alloc(hazardBytes)
		must(t, err)
		fill(memory, seed, 0)
		window, err := comm.Expose(forever, memory)
		must(t, err)
		got := make([]byte, hazardBytes)
		must(t, window.Get(forever, rma.Access{Data: got, Rank: 1 - comm.Rank()}))
		if !bytes.Equal(got, memory) {
			t.Errorf("window %d shows memory that was freed", seed)
		}
		must(t, comm.Barrier(forever))
		must(t, window.Free())
		must(t, rma.Free(memory))
	}
}

var nowhere *int

func nilDereferencePanics(t *testing.T) {
	if maps, _ := os.ReadFile("/proc/self/maps"); mpitest.SoftRoCE() && !bytes.Contains(maps, []byte("libucs.so")) {
		t.Error("UCX is not loaded")
	}
	defer func() {
		if _, ok := recover().(runtime.Error); !ok {
			t.Error("a nil dereference did not panic")
		}
	}()
	t.Log(*nowhere)
}

// meanwhile calls do again and again until stop.
func meanwhile(pause time.Duration, do func()) (stop func()) {
	var (
		stopped atomic.Bool
		running sync.WaitGroup
	)
	running.Go(func() {
		for ; !stopped.Load(); time.Sleep(mpitest.Scale(pause)) {
			do()
		}
	})
	return func() {
		stopped.Store(true)
		running.Wait()
	}
}
