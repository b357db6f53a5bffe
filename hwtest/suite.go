package hwtest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

// A check is one collective step of the suite. It measures, and leaves the
// verdict to a judge function, which needs no MPI. An error ends the suite.
type check struct {
	blames string // the finding that fails if the check does not finish
	doing  string
	run    func(*suite) error
	advise func(setup) advice // for an error or a hang
}

// The death comes last, because MPI may be of little use after it.
var checks = []check{
	{namePorts, "reading this node's settings", (*suite).readOwnNode, fixed("An adapter's driver, or the file system of the resident directory, may be stuck: see dmesg.")},
	{nameMPI, "starting MPI", (*suite).start, setup.adviseLaunch},
	{nameMPI, "exchanging the first messages", (*suite).survey, setup.adviseLaunch},
	{nameWindow, "creating a window", (*suite).expose, setup.adviseWindow},
	{nameIntegrity, "verifying gets and puts", (*suite).checkIntegrity, setup.adviseTransfer},
	{nameOneSided, "reading from a sleeping rank", (*suite).checkOneSided, setup.adviseTransfer},
	{nameTransport, "counting known traffic", (*suite).checkTraffic, setup.adviseTransfer},
	{nameLinks, "timing the links", (*suite).checkLinks, setup.adviseTransfer},
	{nameWindow, "freeing the window", (*suite).conceal, setup.adviseTransfer},
	{nameStore, "submitting and loading", (*suite).checkStore, setup.adviseTransfer},
	{nameSurvival, "checking that a death is survived", (*suite).checkSurvival, setup.adviseDeath},
	{nameMPI, "ending MPI", func(*suite) error { return rma.Finalize() }, fixed("Launch as rmastore run does.")},
}

func (c *check) failed(u setup, err error) Finding {
	return critical(fail(c.blames, fmt.Sprintf("error while %s: %v", c.doing, err), "")).advised(c.advise(u))
}

func (c *check) stuck(u setup, limit time.Duration) Finding {
	a := c.advise(u)
	a.fix += " If the job is merely slow, raise --timeout."
	return critical(fail(c.blames, fmt.Sprintf("stuck for %v while %s", limit, c.doing), "")).advised(a)
}

func (c *check) ended(u setup) Finding {
	return critical(fail(c.blames, "the job ended while "+c.doing, "")).advised(c.advise(u))
}

func (c *check) interrupted(u setup) Finding {
	a := c.advise(u)
	a.fix = "Unless you did that, the launcher ended the job: see its messages. " + a.fix
	return critical(unknown(c.blames, "interrupted while "+c.doing, "")).advised(a)
}

// forever is the context of every MPI call. Deadlines are the watcher's job,
// and gets whose context can end would take a slower path than a plain load's.
var forever = context.Background()

// A suite is one rank's state. Only the thread that owns MPI touches it.
type suite struct {
	config Config
	setup  setup
	first  bool
	report Report
	// unshared is this rank's error while the others have yet to hear of it.
	// It is also read by Run, in case they never do.
	unshared atomic.Pointer[error]

	own   node
	comm  *rma.Comm
	job   job
	nodes []node // as in job.nodes

	window  *rma.Window
	memory  []byte // what the window exposes
	landing []byte // off-heap room for gets
}

func (s *suite) run(announce func(event)) {
	for i := range checks {
		c := &checks[i]
		announce(event{c, s.report, s.first})
		if err := c.run(s); err != nil {
			s.note(c.failed(s.setup, err))
			break
		}
		if i == 0 && !s.report.OK() { // with the wrong launcher or settings, MPI may crash as it starts
			break
		}
	}
	announce(event{nil, s.report, s.first})
}

func (s *suite) note(findings ...Finding) { s.report = s.report.with(findings...) }

// gather returns every rank's values, in the order of the ranks. If any rank
// gives an error, all return it. It is collective.
func gather[T any](s *suite, failure error, values ...T) ([]T, error) {
	type message struct {
		Values []T    `json:"v,omitempty"`
		Error  string `json:"e,omitempty"`
	}
	mine := message{Values: values}
	if failure != nil {
		failure = fmt.Errorf("rank %d on %s: %w", s.comm.WorldRank(s.comm.Rank()), rma.Library().Host, failure)
		mine.Error = failure.Error()
		s.unshared.Store(&failure)
	}
	text, err := json.Marshal(mine)
	if err != nil {
		return nil, err
	}
	texts, err := rma.Allgather(forever, s.comm, text)
	if err != nil {
		return nil, errors.Join(failure, err)
	}
	s.unshared.Store(nil)

	var all []T
	var failures []string
	for _, text := range texts {
		var m message
		if err := json.Unmarshal(text, &m); err != nil {
			return nil, fmt.Errorf("a message arrived damaged: %w", err)
		}
		if all = append(all, m.Values...); m.Error != "" {
			failures = append(failures, m.Error)
		}
	}
	if len(failures) > 1 {
		return nil, fmt.Errorf("%s (and errors on %s)", failures[0], words.Count(len(failures)-1, "other rank"))
	} else if len(failures) == 1 {
		return nil, errors.New(failures[0])
	}
	return all, nil
}

// meet is a barrier that shares errors as gather does.
func (s *suite) meet(failure error) error {
	_, err := gather[struct{}](s, failure)
	return err
}

// readOwnNode comes before MPI, so that there is something to report if that does not start.
func (s *suite) readOwnNode() error {
	s.own = readNode("/")
	s.own.probe()
	s.noteNodes([]node{s.own})
	return nil
}

func (s *suite) start() (err error) {
	s.comm, err = rma.Init(s.config.Options...)
	var refusal error
	if err != nil && len(s.config.Options) > 0 && rma.Library().Version != "" {
		// MPI runs, but at too low a thread level for the options.
		refusal, s.config.Options = err, nil
		s.comm, err = rma.Init()
	}
	if err != nil {
		return err
	}
	if s.setup.launcher.rank < 0 {
		s.first = s.comm.Rank() == 0
	}
	s.note(judgeThreads(rma.Library().ThreadLevel, refusal))
	s.note(s.deathTest().untried(s.setup))
	return nil
}

func (s *suite) survey() error {
	ranks, err := gather(s, nil, rma.Library())
	if err != nil {
		return err
	}
	s.job = newJob(ranks)
	s.report.Ranks, s.report.Nodes = len(ranks), len(s.job.nodes)
	s.note(s.setup.judgeMPI(ranks, len(s.job.nodes), s.report.LibraryPath))

	var mine []node
	if slices.Contains(s.job.leaders(), s.comm.Rank()) {
		s.own.Name = rma.Library().Host
		mine = append(mine, s.own)
	}
	if s.nodes, err = gather(s, nil, mine...); err != nil {
		return err
	}
	s.noteNodes(s.nodes)
	return nil
}

func (s *suite) noteNodes(nodes []node) {
	s.note(judgeNodes(nodes)...)
	s.note(overNodes(len(nodes), func(i int) (string, Finding) { return nodes[i].Name, s.setup.judgeULFMCost(nodes[i].Fabrics) }))
}

// alone notes the findings as unknown if the job has only one rank.
func (s *suite) alone(names ...string) bool {
	if s.comm.Size() > 1 {
		return false
	}
	for _, name := range names {
		s.note(unknown(name, "one rank has nobody to read from", "Run on two ranks or more."))
	}
	return true
}
