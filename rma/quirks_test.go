package rma_test

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/rma"
)

func linked() quirk.MPI { return quirk.Identify(rma.LibraryVersion()) }

func TestTheLinkedMPIIsKnown(t *testing.T) {
	if m := linked(); m.Family == "" || m.Version == (quirk.Version{}) {
		t.Errorf("%q is taken for %v", rma.LibraryVersion(), m)
	}
}

// Many small accesses to several ranks are what a flush leaves behind.
func TestBatchesAreCompleteOnReturn(t *testing.T) {
	jobs := map[string]mpitest.Job{"default": {Ranks: 4}, "TCP": {Ranks: 4, Transport: mpitest.TCP}}
	if linked().Family == quirk.OpenMPI {
		jobs["UCX"] = mpitest.Job{
			Ranks: 4, Env: []string{"UCX_TLS=self,sm,tcp", "UCX_NET_DEVICES=lo"},
			LauncherArgs: strings.Fields("--mca osc ucx --mca opal_common_ucx_tls any --mca opal_common_ucx_devices any"),
		}
	}
	for name, job := range jobs {
		t.Run(name, func(t *testing.T) {
			if name == "UCX" && !mpitest.InRank() {
				info := filepath.Join(filepath.Dir(mpitest.Launcher(t).Path), "ompi_info")
				if text, _ := exec.Command(info, "--mca", "osc", "ucx", "--param", "osc", "ucx").Output(); !strings.Contains(string(text), "osc: ucx") {
					t.Skip("this Open MPI is built without UCX")
				}
			}
			onRanks(t, job, putAndGetScattered)
		})
	}
}

func putAndGetScattered(t *testing.T, comm *rma.Comm) {
	const slots, slotBytes, rounds = 400, 9000, 3
	memory, err := rma.Alloc(slots * slotBytes)
	ok(t, err)
	window, err := comm.Expose(ctx, memory)
	ok(t, err)
	me, size := comm.Rank(), comm.Size()
	for round := range uint64(rounds) {
		// Each slot of a rank has one writer, which then reads it back.
		random := rand.New(rand.NewPCG(round, 0))
		puts, gets := make([]rma.Access, slots), make([]rma.Access, slots)
		for slot := range puts {
			offset, bytes := uint64(slot*slotBytes), 1+random.Uint64N(slotBytes)
			puts[slot] = rma.Access{Data: pattern.New(round, offset, bytes), Rank: (me + random.IntN(size)) % size, Offset: offset}
			gets[slot] = rma.Access{Data: make([]byte, bytes), Rank: puts[slot].Rank, Offset: offset}
		}
		ok(t, window.Put(puts...))
		for _, put := range puts {
			clear(put.Data) // which the caller may do at once
		}
		ok(t, window.Sync())
		ok(t, comm.Barrier(ctx))
		ok(t, window.Sync())
		for _, put := range slices.Backward(puts) {
			ok(t, pattern.Check(memory[put.Offset:][:len(put.Data)], round, put.Offset))
		}
		for range 12 {
			for _, get := range gets {
				clear(get.Data)
			}
			ok(t, window.Get(ctx, gets...))
			for slot, get := range slices.Backward(gets) {
				if !slices.Equal(get.Data, memory[get.Offset:][:len(get.Data)]) { // every rank's is the same
					t.Fatalf("slot %d had not arrived from rank %d", slot, get.Rank)
				}
			}
			ok(t, comm.Barrier(ctx))
		}
	}
	ok(t, window.Free())
}

func TestDisjointGroupsMakeWindowsAtOnce(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 8}, func(t *testing.T, world *rma.Comm) {
		pair, err := world.Split(int32(world.Rank()%4), 0)
		ok(t, err)
		memory, err := rma.Alloc(1)
		ok(t, err)
		for round := range 15 {
			memory[0] = byte(10*round + world.Rank())
			ok(t, world.Barrier(ctx))
			window, err := pair.Expose(ctx, memory)
			ok(t, err)
			got := rma.Access{Data: make([]byte, 1), Rank: 1 - pair.Rank()}
			ok(t, window.Get(ctx, got))
			equal(t, got.Data[0], byte(10*round+(world.Rank()+4)%8))
			ok(t, pair.Barrier(ctx))
			ok(t, window.Free())
		}
	})
}

func TestALaunchersSignalsReachGo(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(t *testing.T, comm *rma.Comm) {
		signals := []os.Signal{syscall.SIGUSR1, syscall.SIGUSR2}
		send := func(s os.Signal) { ok(t, syscall.Tgkill(os.Getpid(), syscall.Gettid(), s.(syscall.Signal))) }
		for _, s := range signals {
			send(s) // with nobody listening
		}
		heard := make(chan os.Signal, 8)
		signal.Notify(heard, signals...)
		for _, s := range signals {
			for send(s); <-heard != s; { // one from before may still come
			}
		}
		ok(t, comm.Barrier(ctx))
	})
}

func TestBadEnvironmentsAreRefused(t *testing.T) {
	const childVariable = "RMASTORE_TEST_REFUSAL"
	if want := os.Getenv(childVariable); want != "" {
		for range 2 {
			_, err := rma.Init()
			mentions(t, err, want)
		}
		return
	}
	// With no launcher of its own MPI, a process is what it would be under another's.
	foreign := "OMPI_COMM_WORLD_SIZE=4"
	if linked().Family == quirk.OpenMPI {
		foreign = "PMI_SIZE=4"
	}
	for setting, want := range map[string]string{
		foreign:                        "one of several ranks (" + foreign + ")",
		quirk.SkipVariable + "=guard":  `"guard"`,
		"RMASTORE_EAGER_RANKS=-1":      "no number of ranks",
		"RMASTORE_LINGER_SECONDS=soon": "no number of seconds",
	} {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
		child.Env = append(os.Environ(), setting, childVariable+"="+want, "OMPI_MCA_ess_singleton_isolated=1", "OMPI_MCA_btl=self", "OMPI_MCA_pml=ob1", "UCX_TLS=self", "FI_TCP_IFACE=lo", "TMPDIR="+t.TempDir())
		if output, err := child.CombinedOutput(); err != nil {
			t.Errorf("with %s: %v\n%s", setting, err, output)
		}
	}
}

// Each C file declares its functions in its own header, so calls follow includes.
func TestCFilesFormNoCircle(t *testing.T) {
	files, err := filepath.Glob("*.[ch]")
	ok(t, err)
	include, uses := regexp.MustCompile(`#include "(\w+)\.h"`), map[string][]string{}
	for _, file := range files {
		text, err := os.ReadFile(file)
		ok(t, err)
		unit := file[:len(file)-2]
		for _, match := range include.FindAllStringSubmatch(string(text), -1) {
			if match[1] != unit {
				uses[unit] = append(uses[unit], match[1])
			}
		}
	}
	if !slices.Contains(uses["library"], "window") {
		t.Fatalf("the includes were not found: %v", uses)
	}
	var visit func(path []string)
	visit = func(path []string) {
		for _, next := range uses[path[len(path)-1]] {
			if slices.Contains(path, next) {
				t.Fatalf("a circle: %v, %s", path, next)
			}
			visit(append(slices.Clip(path), next))
		}
	}
	for unit := range uses {
		visit([]string{unit})
	}
}

// Each victim dies while the others do nothing but make communicators.
func TestDeathsWhileCommunicatorsAreMade(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 6, Dies: []int{2, 3, 4, 5}}, func(t *testing.T, comm *rma.Comm) {
		for comm.Size() > 2 {
			younger, err := comm.Dup()
			ok(t, err)
			_, err = comm.Agree(ctx, 1)
			ok(t, err)
			if comm.Rank() == comm.Size()-1 {
				time.AfterFunc(2*time.Millisecond, mpitest.Die)
			}
			for whole := uint16(1); whole == 1; {
				_, err := comm.Dup()
				if err != nil {
					is(t, err, rma.ErrRankFailed)
					ok(t, comm.Revoke())
					whole = 0
				}
				whole, err = comm.Agree(ctx, whole)
				ok(t, err)
			}
			comm, err = younger.Shrink()
			ok(t, err)
		}
		ok(t, comm.Barrier(ctx))
	})
}
