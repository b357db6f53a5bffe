package hwtest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

// A holder keeps its state in its window, and is asleep only between two MPI
// calls. A reader that sees "asleep" before and after a get therefore has proof
// that the get needed no call by the holder, however slow the machine is.
const (
	stateReady byte = iota
	stateAsleep
	stateAwake
)

// sleepGetBytes is the store's usual range, and too large to travel inline.
const sleepGetBytes = 256 << 10

const whyNotDirect = "Within a node the store would read directly, but for RMASTORE_FORCE_GETS (which --transport tcp sets), " +
	"ranks in separate pid namespaces, or a kernel that forbids process_vm_readv (kernel.yama.ptrace_scope, or seccomp)."

// A sleepTrial is what a reader saw of a sleeping holder.
type sleepTrial struct {
	Pair         pair
	Small, Large bool          // such a get finished while the holder slept
	Longest, Nap time.Duration // the slowest get, and how long the holder would sleep
	Direct       bool          // a direct read finished while the holder slept
}

// waited reports whether a get lasted until the holder woke. If it neither did
// nor finished in time, the reader was late, and the trial shows nothing.
func (t sleepTrial) waited() bool { return !t.Large && t.Longest > t.Nap/2 }

func (s *suite) checkOneSided() error {
	if s.alone(nameOneSided) {
		return nil
	}
	var trials []sleepTrial
	for _, r := range s.job.sleepRounds() {
		nap := min(time.Second, cmp.Or(s.config.Timeout, defaults.CheckTimeout(0))/12)
		got, err := s.sleepRound(r, nap)
		if err == nil && slices.ContainsFunc(got, func(t sleepTrial) bool { return !t.Large && !t.Direct && (t.Small || !t.waited()) }) {
			got, err = s.sleepRound(r, 2*nap) // the machine may just be busy
		}
		if err != nil {
			return err
		}
		trials = append(trials, got...)
	}
	s.note(s.setup.judgeOneSided(s.job, trials, slices.Contains(s.config.Options, rma.BackgroundProgress)))
	return nil
}

func (s *suite) sleepRound(r round, nap time.Duration) ([]sleepTrial, error) {
	p, reads := r.readBy(s.comm.Rank())
	s.memory[stateOffset], s.memory[alarmOffset] = stateReady, 0
	err := s.window.Sync()
	if reads && err == nil {
		// Making a connection may need the holder even where gets do not.
		err = s.window.Get(forever, rma.Access{Data: s.landing[:sleepGetBytes], Rank: p.Holder})
	}
	if err := s.meet(err); err != nil {
		return nil, err
	}
	if reads {
		trial, err := s.readSleeper(p, nap)
		return gather(s, err, trial)
	}
	if r.holds(s.comm.Rank()) {
		s.memory[stateOffset] = stateAsleep
		for start := time.Now(); s.memory[alarmOffset] == 0 && time.Since(start) < nap; {
			time.Sleep(time.Millisecond)
		}
		s.memory[stateOffset] = stateAwake
	}
	return gather[sleepTrial](s, nil)
}

func (s *suite) readSleeper(p pair, nap time.Duration) (trial sleepTrial, err error) {
	trial = sleepTrial{Pair: p, Nap: nap}
	if s.window.Direct(p.Holder) {
		_, trial.Direct, err = s.whileAsleep(p.Holder, nap, func(a rma.Access) error {
			_, err := s.window.Read(forever, a)
			return err
		})
	}
	if err == nil {
		trial.Small, trial.Large, err = s.whileAsleep(p.Holder, nap, func(a rma.Access) error {
			start := time.Now()
			err := s.window.Get(forever, a)
			trial.Longest = max(trial.Longest, time.Since(start))
			return err
		})
	}
	if err == nil {
		err = errors.Join(s.window.Put(rma.Access{Data: []byte{1}, Rank: p.Holder, Offset: alarmOffset}), s.window.Sync())
	}
	return trial, err
}

// whileAsleep reports whether a small and a large read finish while the holder sleeps.
func (s *suite) whileAsleep(holder int, nap time.Duration, read func(rma.Access) error) (small, large bool, err error) {
	get := func(data []byte, offset uint64) []byte {
		if err == nil {
			err = read(rma.Access{Data: data, Rank: holder, Offset: offset})
		}
		return data
	}
	state := func() byte { return get(s.landing[:1], stateOffset)[0] }

	for start := time.Now(); state() == stateReady && err == nil && time.Since(start) < nap; {
		time.Sleep(time.Millisecond)
	}
	// The read that first saw the holder asleep may have been served just before.
	if small = s.landing[0] == stateAsleep && state() == stateAsleep; small {
		want := make([]byte, sleepGetBytes)
		fill(want, holder, 0)
		clear(s.landing[:sleepGetBytes])
		large = bytes.Equal(get(s.landing[:sleepGetBytes], 0), want) && state() == stateAsleep
	}
	return small, large, err
}

func (u setup) judgeOneSided(j job, trials []sleepTrial, progressThread bool) Finding {
	var emulated, unclear, direct, byGets []sleepTrial
	for _, t := range trials {
		if t.Direct { // then loads make no gets
			direct = append(direct, t)
			continue
		}
		if byGets = append(byGets, t); t.waited() {
			emulated = append(emulated, t)
		} else if !t.Large {
			unclear = append(unclear, t)
		}
	}
	var f Finding
	switch {
	case len(emulated) > 0:
		gets := "gets"
		if !slices.ContainsFunc(emulated, func(t sleepTrial) bool { return !t.Small }) {
			gets = "large gets"
		}
		f = fail(nameOneSided, fmt.Sprintf("emulated: %s wait until their holder calls MPI, in %d of %s (%s)",
			gets, len(emulated), words.Count(len(trials), "pair"), scope(j, emulated)), "").advised(u.adviseEmulation())
		if len(direct) == 0 && slices.ContainsFunc(emulated, func(t sleepTrial) bool { return !j.crosses(t.Pair) }) {
			f.Fix += " " + whyNotDirect
		}
	case len(unclear) > 0:
		f = unknown(nameOneSided, "the holder woke before it could be read, "+j.describe(unclear[0].Pair),
			"Run again on idle nodes, or with a longer --timeout.")
	case len(byGets) == 0:
		f = pass(nameOneSided, "")
	case progressThread:
		f = pass(nameOneSided, "gets finish while their holder sleeps, with the progress thread running ("+scope(j, byGets)+")")
	default:
		f = pass(nameOneSided, "truly one-sided: gets finish while their holder sleeps outside MPI ("+scope(j, byGets)+")")
	}
	if len(direct) > 0 {
		const reads = "direct reads: within a node, where MPI would emulate a get, loads copy from a sleeping holder's memory"
		f.Detail = strings.TrimPrefix(f.Detail+"; "+reads, "; ")
	}
	f.Figures = map[string]float64{"pairs": float64(len(trials)), "emulated_pairs": float64(len(emulated)), "direct_pairs": float64(len(direct))}
	return f
}

func scope(j job, trials []sleepTrial) string {
	across := slices.ContainsFunc(trials, func(t sleepTrial) bool { return j.crosses(t.Pair) })
	within := slices.ContainsFunc(trials, func(t sleepTrial) bool { return !j.crosses(t.Pair) })
	switch {
	case across && within:
		return "within and between nodes"
	case across:
		return "between nodes"
	}
	return "within a node"
}
