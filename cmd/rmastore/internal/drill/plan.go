// Package drill rehearses a recovery on a real file: it stores the file over
// the ranks of a job, kills some of them, and checks what the survivors hold.
package drill

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/typed"
)

const maxBlockBytes = 1 << 30

// Plan says what a drill is to do. Every rank must be given the same one.
type Plan struct {
	File       string
	Ranks      int // those that work; the spares are numbered after them
	Spares     int
	Replicas   int           // 0 for 4, or Ranks if that is less
	Parity     engine.Parity // in place of Replicas
	BlockBytes int64
	Kill       RankList
	KillNodes  []string // hosts that die with their ranks and the launcher's daemon
	OneByOne   bool
	// Restart says that deaths end the job, and a supervisor starts it again.
	Restart bool

	// RanksPerDomain, if not 0, puts each run of so many ranks in one failure
	// domain. Domains instead deals labels to the ranks in turn.
	RanksPerDomain int
	Domains        []string

	SpillDir string
	Out      string
}

// A UsageError is a plan that makes no sense. It names the command's flags.
type UsageError string

func (e UsageError) Error() string { return string(e) }

func usagef(format string, args ...any) error { return UsageError(fmt.Sprintf(format, args...)) }

// Check returns a [UsageError] if the plan is impossible whatever the files hold.
func (p Plan) Check() error {
	switch {
	case p.Ranks < 1:
		return usagef("--ranks must be at least 1, not %d", p.Ranks)
	case p.Spares < 0:
		return usagef("--spares must not be negative")
	case p.Replicas < 0:
		return usagef("--replicas must be at least 1, not %d", p.Replicas)
	case p.Replicas > p.Ranks:
		return usagef("--replicas %d needs as many ranks, and there are %d", p.Replicas, p.Ranks)
	case p.Replicas > 0 && p.Parity.K > 0:
		return usagef("--parity takes the place of --replicas; give one of them")
	case p.Parity.K+p.Parity.M > p.Ranks:
		return usagef("--parity %v needs %d ranks, and there are %d", p.Parity, p.Parity.K+p.Parity.M, p.Ranks)
	case p.BlockBytes < 1 || p.BlockBytes > maxBlockBytes:
		return usagef("--block-size must be from 1 byte to 1GiB")
	case p.RanksPerDomain < 0:
		return usagef("--ranks-per-domain must be at least 1, not %d", p.RanksPerDomain)
	case len(p.KillNodes) > 0 && p.OneByOne:
		return usagef("the nodes in --kill-node die at once, so leave out --one-by-one")
	case p.Restart && p.Spares > 0:
		return usagef("--spares wait inside a job, and these deaths end it; a restart uses the slots of --hosts beyond --ranks")
	case slices.Contains(p.Domains, ""):
		return usagef("--domains has an empty label")
	case len(p.Domains) > p.Ranks+p.Spares:
		return usagef("--domains has %d labels for %d ranks", len(p.Domains), p.Ranks+p.Spares)
	}
	listed, workers := map[int]bool{}, 0
	for _, rank := range p.Kill {
		switch {
		case rank >= p.Ranks+p.Spares:
			return usagef("--kill lists rank %d, but the ranks are 0 to %d", rank, p.Ranks+p.Spares-1)
		case listed[rank]:
			return usagef("--kill lists rank %d twice", rank)
		case rank < p.Ranks:
			workers++
		}
		listed[rank] = true
	}
	if workers == p.Ranks {
		return usagef("--kill lists every working rank, and one must survive")
	}
	return nil
}

// CheckFiles finds what is wrong with the plan's paths before any work is done.
func (p Plan) CheckFiles() error {
	file, info, err := openRegular(p.File)
	if err != nil {
		return err
	}
	_ = file.Close() // it was only opened
	if p.Out != "" {
		if out, err := os.Stat(p.Out); err == nil && os.SameFile(info, out) {
			return usagef("--out %s is the file to be stored; choose another name", p.Out)
		}
		if err := (atomicfile.Output{Path: p.Out}).Check(); err != nil {
			return fmt.Errorf("--out: %w", err)
		}
	}
	if dir, err := os.Stat(p.SpillDir); err == nil && !dir.IsDir() {
		return fmt.Errorf("--spill %s is not a directory", p.SpillDir)
	}
	return nil
}

// openRegular looks before it opens, since opening a FIFO would wait for a writer.
func openRegular(path string) (*os.File, os.FileInfo, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot read %s: %w", path, errors.Unwrap(err))
	}
	if !info.Mode().IsRegular() {
		return nil, nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	return file, info, err
}

// replicas is 0 with parity.
func (p Plan) replicas() int {
	if p.Replicas == 0 && p.Parity.K == 0 {
		return min(defaults.Replicas, p.Ranks)
	}
	return p.Replicas
}

// domain returns a rank's label, or "" to leave it in its real node's domain.
func (p Plan) domain(rank int) string {
	switch {
	case p.RanksPerDomain > 0:
		return strconv.Itoa(rank / p.RanksPerDomain)
	case len(p.Domains) > 0:
		return p.Domains[rank%len(p.Domains)]
	}
	return ""
}

// Kills reports whether anything is to die.
func (p Plan) Kills() bool { return len(p.Kill)+len(p.KillNodes) > 0 }

// Restarts is how often a supervisor must start the job again.
func (p Plan) Restarts() int {
	if !p.Restart {
		return 0
	}
	return len(p.rounds())
}

// rounds groups the victims that die together. Spares go in the first round:
// once a spare waits in the store, nothing else can reach it.
func (p Plan) rounds() (rounds [][]int) {
	if !p.OneByOne && p.Kills() {
		return [][]int{slices.Sorted(slices.Values(p.Kill))}
	}
	var spares []int
	for _, rank := range p.Kill {
		if rank < p.Ranks {
			rounds = append(rounds, []int{rank})
		} else {
			spares = append(spares, rank)
		}
	}
	if spares != nil {
		slices.Sort(spares)
		rounds = slices.Insert(rounds, 0, spares)
	}
	return rounds
}

// conductor is the lowest rank that survives. It times the deaths, verifies
// the file and reports. In a restart every rank comes back.
func (p Plan) conductor() int {
	rank := 0
	for !p.Restart && slices.Contains(p.Kill, rank) {
		rank++
	}
	return rank
}

// RankList is a list of ranks, written like "0,5" or "1-15". A pointer to one
// is a command-line flag, which may be repeated.
type RankList []int

// Set appends the ranks that text lists.
func (l *RankList) Set(text string) error {
	ranks, err := typed.Numbers(text)
	if err != nil {
		return fmt.Errorf("want ranks such as 0,5 or 1-15: %w", err)
	}
	*l = append(*l, ranks...)
	return nil
}

// String returns what Set parses, with runs of three or more shortened.
func (l RankList) String() string {
	var items []string
	for len(l) > 0 {
		run := 1
		for run < len(l) && l[run] == l[0]+run {
			run++
		}
		if run < 3 {
			items, l = append(items, strconv.Itoa(l[0])), l[1:]
		} else {
			items, l = append(items, fmt.Sprintf("%d-%d", l[0], l[run-1])), l[run:]
		}
	}
	return strings.Join(items, ",")
}

// Type names the flag's value in help.
func (*RankList) Type() string { return "ranks" }
