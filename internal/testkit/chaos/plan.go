package main

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/layout"
)

const (
	steps        = 14
	ranksPerHost = 2
)

// The flags of rmastore.h.
const (
	plainPlacement = 1 << iota
	noChecksums
	detectChanges
)

// hardSeeds often meet faults of Open MPI 5.0 that rma works around: the first
// five kill a reader with answers queued for it over TCP (rma/guard.c), and the
// last kills a rank while a spare's promotion makes communicators.
var hardSeeds = []uint64{67, 169, 221, 231, 245, 408}

// A plan is all that a seed fixes before the job starts.
type plan struct {
	seed uint64
	// inC runs programs/halo.c of package trial, in place of rank.go.
	inC         bool
	cart        bool // it computes on a Cartesian communicator
	acrossHosts bool
	ranks       int
	transport   launch.Transport
	progress    bool
	config      engine.Config
	kills       map[int]kill // by rank
}

// A kill is a timer that its victim starts at some point of the history.
type kill struct {
	step int
	// inRecovery starts it with the victim's first recovery instead, if that is earlier.
	inRecovery bool
	delay      time.Duration
}

func newPlan(seed uint64, acrossHosts bool) plan {
	random := rand.New(rand.NewPCG(seed, 0))
	p := plan{
		seed: seed, ranks: 4 + random.IntN(3), progress: random.IntN(4) == 0,
		transport: []launch.Transport{launch.SharedMemory, launch.TCP}[seed%2],
		config: engine.Config{
			BlockSize: []int{8, 64, 1000}[random.IntN(3)], Replicas: 2 + random.IntN(2), Keep: 1 + random.IntN(2),
			RangeBytes: []int{0, 0, 20_000, 256 << 10}[random.IntN(4)], Placement: layout.Placement(random.IntN(2)),
			NoChecksums: random.IntN(5) == 0, DetectChanges: random.IntN(3) == 0,
		},
		kills: map[int]kill{},
	}
	p.inC = seed/2%2 == 1 && (acrossHosts || !slices.Contains(hardSeeds, seed))
	p.cart = seed%3 == 0
	if p.acrossHosts = acrossHosts; acrossHosts {
		p.ranks = 3 * ranksPerHost
		if p.transport == launch.SharedMemory {
			p.transport = launch.Auto // within a host; TCP between them
		}
	}
	if random.IntN(3) == 0 {
		p.config.Spares = 1 + random.IntN(p.ranks-3)
	}
	// At least one of the first workers survives.
	victims := random.Perm(p.ranks)[:1+random.IntN(min(3, p.ranks-p.config.Spares-1))]
	wholeHost := acrossHosts && p.config.Spares == 0 && random.IntN(3) == 0
	if wholeHost {
		first := victims[0] / ranksPerHost * ranksPerHost
		victims = []int{first, first + 1}
	} else if p.inC {
		// C has no call that names a block's holders, so there no loss is accepted.
		p.config.Replicas = min(len(victims)+1, p.ranks-p.config.Spares)
	}
	step := random.IntN(steps)
	for i, victim := range victims {
		if random.IntN(2) == 0 {
			step = random.IntN(steps)
		}
		delay := time.Duration(random.Int64N(int64(12*time.Millisecond))) >> random.IntN(4)
		p.kills[victim] = kill{step: step, inRecovery: i > 0 && random.IntN(2) == 0, delay: delay}
	}
	return p
}

func (p plan) String() string {
	c := p.config
	program := fmt.Sprintf("Go, progress %t", p.progress)
	if p.inC {
		program = fmt.Sprintf("C, cart %t", p.cart)
	}
	return fmt.Sprintf("%s, %d ranks, %d spares, %v, r=%d, kills %v", program, p.ranks, c.Spares, p.transport, c.Replicas, p.kills)
}

func (p plan) flagsInC() (flags int) {
	for flag, set := range map[int]bool{
		plainPlacement: p.config.Placement == layout.Plain, noChecksums: p.config.NoChecksums, detectChanges: p.config.DetectChanges,
	} {
		if set {
			flags |= flag
		}
	}
	return flags
}

// host returns the number of the host that a rank runs on.
func (p plan) host(rank int) int {
	if p.acrossHosts {
		return rank / ranksPerHost
	}
	return 0
}

// random returns a generator that is the same on every rank for one purpose.
func (p plan) random(purpose uint64) *rand.Rand { return rand.New(rand.NewPCG(p.seed, 1+purpose)) }
