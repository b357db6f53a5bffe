package history

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
)

// Options say what a run keeps.
type Options struct {
	// Log, unless nil, gets every step and every outcome.
	Log io.Writer
	// Steps fills Result.Steps.
	Steps bool
}

// A Result is what happened in a history.
type Result struct {
	// Digest is a hash of all steps and their times.
	Digest uint64
	// Steps lists each rank's steps, by launch and rank.
	Steps [][][]Step
	// Counts has how often each kind of event occurred.
	Counts map[Event]int
}

// A Step is one call on the fabric.
type Step struct {
	// Line is that of the script: [FromOpen] in Open, and one past the last in Close.
	Line int
	// Phase is the store's call that made it, and Call the fabric's.
	Phase, Call string
}

// An Event is something that tests want to be sure that histories contain.
type Event string

// The events that a [Result] counts.
const (
	Struck      Event = "faults"
	Deaths      Event = "deaths"
	Commits     Event = "versions"
	Recoveries  Event = "recoveries"
	Promotions  Event = "promotions"
	Loads       Event = "loads"
	Losses      Event = "loads with a loss"
	Mended      Event = "scrubs that mended"
	Restores    Event = "restores from a spill"
	Adoptions   Event = "restores from memory"
	Resettled   Event = "restored versions placed anew"
	Rebuilds    Event = "loads that rebuilt from parity"
	Narrowed    Event = "versions placed anew on too few ranks for their stripes"
	Dues        Event = "restores that had to succeed"
	Unseen      Event = "restores of a version whose submit had not returned"
	Resolutions Event = "submits committed by a recovery"
	Finished    Event = "jobs finished"
	// These two befall a job whose MPI reports no deaths, if a rank dies while it is needed.
	GaveUp Event = "jobs given up"
	Stuck  Event = "jobs stuck in a call that takes no context"
)

// A history is a plan in progress: all that outlasts a launch.
type history struct {
	Plan
	Options
	Result
	cluster *sim.Cluster
	stores  []*storeModel
	// attempts has every submit by each random number drawn during it, one of
	// which becomes the version's ID.
	attempts map[uint64]*version
	inheritance
}

// Run runs a history, and returns the first thing in it that must not happen.
func Run(plan Plan, options Options) (result Result, err error) {
	h := &history{Plan: plan, Options: options, cluster: sim.New(plan.Seed), attempts: map[uint64]*version{}}
	h.inheritance = inheritance{wipes: map[int]int{}, visited: map[int]bool{}, usedNodes: map[int]bool{}, rottenNodes: map[int]bool{}}
	defer h.cluster.Close()
	h.cluster.Log, h.Counts = options.Log, map[Event]int{}
	dir := ""
	if slices.ContainsFunc(plan.Stores, func(c protocol.Config) bool { return c.SpillDir != "" }) {
		if dir, err = spillRoot(); err != nil {
			return Result{}, err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	}
	for i, config := range plan.Stores {
		if config.SpillDir != "" {
			config.SpillDir = filepath.Join(dir, strconv.Itoa(i))
		}
		h.stores = append(h.stores, &storeModel{index: i, config: config})
	}
	for i := 0; i < len(plan.Launches) && err == nil; i++ {
		if err = h.launch(i); err != nil {
			err = fmt.Errorf("launch %d: %w", i, err)
		}
	}
	h.Digest = h.cluster.Digest()
	return h.Result, err
}

// spillRoot is in memory if it can be, since a spill waits for the disk.
func spillRoot() (string, error) {
	if dir, err := os.MkdirTemp("/dev/shm", "history"); err == nil {
		return dir, nil
	}
	return os.MkdirTemp("", "history")
}

// A job is a launch in progress, and what its ranks know of each other behind the
// store's back.
type job struct {
	*history
	Launch
	number       int
	ranks        []*rank
	reached      int // the last line of the script that any rank has begun
	faults       []armedFault
	struckBefore int

	points        map[place]*point
	teams         map[int]*team // by communicator
	first, newest *team

	// These excuse errors. A surprise is a death that MPI does not report, of a
	// rank that others may need.
	troubled, surprised, starved, rotten, impatient, cancelled, renamed, misnamed bool
}

type armedFault struct {
	Fault
	struck bool
}

func (h *history) launch(number int) error {
	j := &job{history: h, Launch: h.Launches[number], number: number, struckBefore: h.Counts[Struck], reached: FromOpen, points: map[place]*point{}, teams: map[int]*team{}}
	for _, f := range j.Faults {
		j.faults = append(j.faults, armedFault{Fault: f})
	}
	for _, node := range j.LostNodes {
		h.loseNode(node)
	}
	for id, node := range j.Nodes {
		j.ranks = append(j.ranks, &rank{job: j, id: fabric.WorldRank(id), wipes: h.wipes[node]})
		h.visited[node] = true
	}
	h.straysBefore = h.strays
	for _, s := range h.stores {
		s.spilling = nil // a new job's Flush says nothing about it
	}
	name := ""
	if h.Resident {
		name = "job"
	}
	if h.Options.Steps {
		h.Result.Steps = append(h.Result.Steps, make([][]Step, len(j.Nodes)))
	}
	err := h.cluster.Run(sim.Job{Traits: j.Traits, Name: name, Nodes: j.Nodes, OnStep: j.onStep, Main: func(p *sim.Process, world fabric.Comm) {
		j.ranks[p.Rank()].main(p, world)
	}})
	if deadlock, is := errors.AsType[*sim.Deadlock](err); is && j.surprised && slices.ContainsFunc(deadlock.Waits, needsTheDead) {
		h.Counts[Stuck]++
		return nil
	}
	switch {
	case slices.ContainsFunc(j.ranks, func(r *rank) bool { return r.finished }):
		h.Counts[Finished]++
		if left := h.cluster.Arenas(); err == nil && left > 0 && j.tidy() {
			err = fmt.Errorf("%d arenas are left after Close", left)
		}
	case j.surprised:
		h.Counts[GaveUp]++
	}
	return err
}

func needsTheDead(w sim.Wait) bool { return !w.Cancellable && len(w.Dead) > 0 }

func (j *job) process(id fabric.WorldRank) *sim.Process { return j.cluster.Process(id) }

func (j *job) onStep(p *sim.Process, call string) {
	r := j.ranks[p.Rank()]
	if r.call = call; j.Options.Steps {
		steps, line := j.Result.Steps[j.number], r.line-1
		if r.phase == phaseAwait || r.phase == phaseClose {
			line = j.reached
		}
		steps[r.id] = append(steps[r.id], Step{line, r.phase, r.call})
	}
	for i := range j.faults {
		f := &j.faults[i]
		if f.struck || f.Rank != r.id || f.From > j.reached || f.From == FromPrevious && !j.faults[i-1].struck {
			continue
		}
		if f.Step--; f.Step < 0 {
			f.struck = true
			j.strike(f.Kind, r)
		}
	}
	if r.starving && slices.Contains(requests, call) {
		r.starving, j.starved = false, true
		p.Refuse(call)
	}
}

// requests are the calls that [Starve] fails.
var requests = []string{"Reserve", "Scratch", "Commit", "Write"}

func (j *job) strike(kind FaultKind, r *rank) {
	j.Counts[Struck]++
	switch kind {
	case Starve:
		r.starving = true
	case Cancel:
		if r.cancel != nil {
			j.impatient, j.cancelled = true, true
			r.cancel()
		}
	case KillRank:
		j.kill(r, !j.dispensable())
	case KillNode:
		for _, other := range j.ranks {
			if j.Nodes[other.id] == j.Nodes[r.id] {
				j.kill(other, !j.dispensable())
			}
		}
		j.loseNode(j.Nodes[r.id])
	case KillJob:
		j.cluster.KillJob()
	}
}

func (j *job) kill(r *rank, needed bool) {
	if p := j.process(r.id); !p.Dead() {
		j.Counts[Deaths]++
		j.troubled, j.surprised = true, j.surprised || needed && !j.ReportsDeaths && !r.lost
		r.killed = true
		p.Kill()
		j.departure()
	}
}

// dispensable reports whether a rank can die now without leaving another rank in a call
// that needs it: all workers have a submit pending, which they wait for in steps. One that
// fails ends with a collective, to spread its error.
func (j *job) dispensable() bool {
	return j.newest != nil && !j.starved && j.sparesAsleep() && !slices.ContainsFunc(j.newest.workers, func(id fabric.WorldRank) bool {
		return j.ranks[id].phase != phaseWait && !j.process(id).Gone()
	})
}

func (j *job) sparesAsleep() bool {
	return !slices.ContainsFunc(j.newest.spares, func(id fabric.WorldRank) bool {
		r := j.ranks[id]
		return !j.process(id).Gone() && (r.phase != phaseAwait || r.call != "Probe" && r.call != "Sleep" && r.call != "Failed" && r.call != "Err")
	})
}

// departure has all ranks look again at whom they wait for. Where MPI reports no
// deaths, nothing else would end the spares of a job that has no worker left.
func (j *job) departure() {
	for _, r := range j.ranks {
		j.process(r.id).Wake()
	}
	if !j.ReportsDeaths && j.newest != nil && !slices.ContainsFunc(j.newest.workers, func(id fabric.WorldRank) bool {
		return !j.process(id).Dead() && (!j.ranks[id].dismissed || !j.ranks[id].closing)
	}) {
		j.cluster.KillJob()
	}
}
