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
	maxWidth     = 12 // of -parity; programs/halo.c takes 16 ranks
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

// codes are those of the seeds that have parity without -parity.
var codes = []layout.Parity{{K: 2, M: 1}, {K: 3, M: 1}, {K: 2, M: 2}, {K: 3, M: 2}, {K: 4, M: 2}}

// hasParity picks two seeds in five.
func hasParity(seed uint64) bool { return seed%5 >= 3 && !slices.Contains(hardSeeds, seed) }

// codeFor returns one of the two widest codes that so many ranks allow.
func codeFor(ranks int, random *rand.Rand) layout.Parity {
	fit := slices.DeleteFunc(slices.Clone(codes), func(c layout.Parity) bool { return c.K+c.M > ranks })
	return fit[max(len(fit)-1-random.IntN(2), 0)]
}

// newPlan gives the run that parity, unless it is zero.
func newPlan(seed uint64, acrossHosts bool, parity layout.Parity) plan {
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
	if parity.K > 0 {
		p.makeRoomFor(parity, random)
	} else if hasParity(seed) {
		parity = codeFor(p.ranks-p.config.Spares, random)
	}
	if parity.K > 0 {
		p.config.Replicas, p.config.Parity = 0, parity
	}
	// At least one of the first workers survives.
	order, workers := random.Perm(p.ranks), p.ranks-p.config.Spares
	victims := order[:1+random.IntN(min(3, workers-1))]
	wholeHost := acrossHosts && p.config.Spares == 0 && random.IntN(3) == 0
	if wholeHost {
		first := victims[0] / ranksPerHost * ranksPerHost
		victims = []int{first, first + 1}
	}
	// C has no call that names a block's holders, so there no loss is accepted.
	together := false
	switch {
	case p.inC && parity.K > 0:
		victims = victims[:min(len(victims), parity.M)]
	case p.inC && !wholeHost:
		p.config.Replicas = min(len(victims)+1, workers)
	case parity.K > 0 && random.IntN(3) == 0: // one more than it survives
		victims, together = order[:min(parity.M+1, workers-1)], true
	}
	step := random.IntN(steps)
	for i, victim := range victims {
		if random.IntN(2) == 0 && !together {
			step = random.IntN(steps)
		}
		delay := time.Duration(random.Int64N(int64(12*time.Millisecond))) >> random.IntN(4)
		p.kills[victim] = kill{step: step, inRecovery: i > 0 && random.IntN(2) == 0, delay: delay}
	}
	return p
}

// makeRoomFor gives the plan the workers of a stripe, or up to three more.
func (p *plan) makeRoomFor(parity layout.Parity, random *rand.Rand) {
	p.config.Spares = min(p.config.Spares, 2)
	p.ranks = max(p.ranks, parity.K+parity.M+p.config.Spares+random.IntN(3))
	if p.acrossHosts {
		p.ranks += p.ranks % ranksPerHost
	}
}

func redundancy(replicas int, parity layout.Parity) string {
	if parity.K > 0 {
		return "parity " + parity.String()
	}
	return fmt.Sprint("r=", replicas)
}

func (p plan) String() string {
	c := p.config
	program := fmt.Sprintf("Go, progress %t", p.progress)
	if p.inC {
		program = fmt.Sprintf("C, cart %t", p.cart)
	}
	return fmt.Sprintf("%s, %d ranks, %d spares, %v, %s, kills %v", program, p.ranks, c.Spares, p.transport, redundancy(c.Replicas, c.Parity), p.kills)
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
