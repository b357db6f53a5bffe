package machinetest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"testing"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/ports"
	"github.com/rmastore/rmastore/rma"
)

const (
	asRank    = "-as-rank" // the argument that makes the test binary the job's program
	lostRank  = 2
	rankWords = 1 << 17
	rankBytes = 8 * rankWords
)

func TestMain(m *testing.M) {
	if len(os.Args) < 2 || os.Args[1] != asRank {
		os.Exit(m.Run())
	}
	if err := rank(context.Background()); err != nil {
		log.Fatal(err)
	}
}

// A report is the line that a rank prints once it has stored, or has restored.
type report struct {
	Host        string
	Rank, Ranks int
	Restored    bool
	// The rest covers the load of the lost rank's blocks alone.
	RemoteBytes, DiskBytes, ReceivedPackets uint64
}

func word(block uint64) uint64 { return (block + 1) * 0x9e3779b97f4a7c15 }

// rank handles no failure. In the first job it stores its numbers and waits; in
// the next it loads those of the lost rank.
func rank(ctx context.Context) error {
	log.Print("started") // these lines show how far a job came that ran out of time
	comm, err := rma.Init()
	if err != nil {
		return err
	}
	log.Print("MPI is up")
	store, err := engine.Open(comm, engine.Config{BlockSize: 8, Replicas: 2})
	if err != nil {
		return err
	}
	log.Print("the store is open")
	r := report{Host: rma.Library().Host, Rank: comm.Rank(), Ranks: comm.Size()}
	if _, err := store.Restore(ctx); errors.Is(err, engine.ErrNoVersion) && comm.Size() > lostRank {
		return storeAndWait(ctx, store, r)
	} else if err != nil {
		return err
	}
	log.Print("restored")
	if err := loadLost(ctx, store, &r); err != nil {
		return err
	}
	return errors.Join(json.NewEncoder(os.Stdout).Encode(r), store.Close(), rma.Finalize())
}

func storeAndWait(ctx context.Context, store *engine.Store, r report) error {
	first, words := uint64(r.Rank)*rankWords, make([]uint64, rankWords)
	for i := range words {
		words[i] = word(first + uint64(i))
	}
	if _, err := store.Submit(ctx, engine.BlocksOf(first, words)); err != nil {
		return err
	}
	if err := json.NewEncoder(os.Stdout).Encode(r); err != nil {
		return err
	}
	time.Sleep(time.Hour)
	return errors.New("nothing ended the first job")
}

// loadLost lets the ranks load in turn, so that the packets which an adapter
// receives meanwhile are the answers to its own reads.
func loadLost(ctx context.Context, store *engine.Store, r *report) error {
	list, err := ports.List("/sys")
	if err != nil || len(list) != 1 {
		return errors.Join(err, fmt.Errorf("want one RDMA port, and have %v", list))
	}
	count := func() ports.Traffic {
		time.Sleep(50 * time.Millisecond) // the kernel caches the counters
		return list[0].Traffic()
	}
	for turn := range r.Ranks {
		if turn == r.Rank {
			lost := engine.Range{First: lostRank * rankWords, Count: rankWords}
			before, packets := store.Stats(), count()
			words, err := engine.LoadAppend[uint64](ctx, store, nil, lost)
			if err != nil {
				return err
			}
			r.Restored, r.ReceivedPackets = len(words) == rankWords, count().Since(packets).ReceivedPackets.Value
			r.RemoteBytes, r.DiskBytes = store.Stats().RemoteBytes-before.RemoteBytes, store.Stats().DiskBytes
			for i, got := range words {
				if block := lost.First + uint64(i); got != word(block) {
					return fmt.Errorf("block %d is %#x, want %#x", block, got, word(block))
				}
			}
		}
		if err := store.Agree(ctx, nil); err != nil {
			return err
		}
	}
	return nil
}
