package jobtrace

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// assemble returns the processes that the hosts saw, completed by what the
// supervisor knows: when each rank started, which died, and which it ended itself.
func (c *Collector) assemble() *tracereport.Record {
	r := &tracereport.Record{
		Command: c.record.Command, Start: c.record.Start, Duration: time.Since(c.record.Start), Dropped: c.record.Dropped,
		Names: slices.Clone(c.record.Names), Processes: slices.Clone(c.record.Processes),
	}
	streams := map[string][]*stream{}
	for _, s := range c.streams {
		streams[s.host] = append(streams[s.host], s)
	}
	used := map[string]bool{}
	for i, a := range c.attempts {
		over := r.Duration
		if i+1 < len(c.attempts) {
			over = c.since(c.attempts[i+1].Launched)
		}
		c.addAttempt(r, a, over, streams)
		for _, rank := range a.Ranks {
			used[rank.Host] = true
		}
	}
	delete(used, "")
	r.Nodes = slices.Sorted(maps.Keys(used))
	for _, node := range r.Nodes {
		host := tracereport.Host{Node: node}
		for _, s := range streams[node] {
			host.Probed, host.ClockError = host.Probed || s.probed, max(host.ClockError, s.clockError)
			if !s.finished {
				host.Until = cmp.Or(host.Until, s.until)
			}
		}
		if r.Hosts = append(r.Hosts, host); !host.Probed {
			r.Unprobed++
		}
	}
	r.Recordings = len(r.Hosts)
	if slices.ContainsFunc(r.Processes, func(p tracereport.Process) bool { return p.Node == noHost }) {
		r.Notes = append(r.Notes, tracereport.Note{Text: "some ranks ran where rmastore run has no agent, and so no tracer; name their hosts with --hosts"})
	}
	return r
}

// noHost stands for that of a rank that ran where there is no agent.
const noHost = "an unknown host"

// since is 0 for a time that never came.
func (c *Collector) since(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return t.Sub(c.record.Start)
}

// addAttempt takes one whose processes were all gone by over.
func (c *Collector) addAttempt(r *tracereport.Record, a launch.Attempt, over time.Duration, streams map[string][]*stream) {
	attempt := tracereport.Attempt{Number: a.Number, Ranks: len(a.Ranks), Launched: c.since(a.Launched), Cause: a.Cause}
	if a.Cause != "" {
		attempt.Noticed = c.since(a.Noticed)
	}
	byRank := map[int][]int{}
	for i := range r.Processes {
		switch p := &r.Processes[i]; {
		case p.Attempt != a.Number:
		case p.World == "" && p.Rank >= 0 && p.Rank < len(a.Ranks):
			byRank[p.Rank] = append(byRank[p.Rank], i)
		case p.End == 0 && !a.Noticed.IsZero():
			if p.End = over; !a.Lost[p.Node].IsZero() {
				p.End, p.Fate = c.since(a.Lost[p.Node]), tracereport.Lost
			}
		}
	}
	lostRanks, running := map[string][]int{}, true
	for number, rank := range a.Ranks {
		started := c.since(rank.Started)
		attempt.Running, running = max(attempt.Running, started), running && started != 0
		if started == 0 && !rank.Fate.Known {
			continue
		}
		if len(byRank[number]) == 0 {
			// It loaded no MPI and marked no phase, or nobody was looking.
			watched := slices.ContainsFunc(streams[rank.Host], func(s *stream) bool { return s.probed && (s.finished || s.until > started) })
			byRank[number] = []int{len(r.Processes)}
			r.Processes = append(r.Processes, tracereport.Process{Node: cmp.Or(rank.Host, noHost), Rank: number, Attempt: a.Number, Untraced: !watched})
		}
		ended := c.since(rank.Ended)
		heard, lost := a.Lost[rank.Host]
		if lost = lost && !rank.Fate.Known; lost {
			lostRanks[rank.Host] = append(lostRanks[rank.Host], number)
		}
		for _, i := range byRank[number] {
			p := &r.Processes[i]
			p.Start, p.WorldSize = started, len(a.Ranks)
			switch {
			case lost:
				p.End, p.Fate, p.Signal = cmp.Or(p.End, c.since(heard)), tracereport.Lost, ""
			case rank.Fate.Signal != 0:
				// A probe sees the end a little sooner than the rank's shell.
				p.End, p.Signal = cmp.Or(p.End, ended), unix.SignalName(rank.Fate.Signal)
				if len(byRank[number]) == 1 {
					ended = p.End
				}
			case rank.Fate.Known:
				p.End = cmp.Or(p.End, ended)
			case !a.Noticed.IsZero():
				p.End, p.Fate, p.Signal = cmp.Or(p.End, ended, c.since(a.Noticed)), tracereport.Stopped, ""
			}
		}
		if rank.Fate.Signal != 0 {
			attempt.Deaths = append(attempt.Deaths, tracereport.Death{
				At: ended, Node: cmp.Or(rank.Host, noHost), Ranks: []int{number}, Signal: unix.SignalName(rank.Fate.Signal),
			})
		}
	}
	for _, host := range slices.Sorted(maps.Keys(lostRanks)) {
		attempt.Deaths = append(attempt.Deaths, tracereport.Death{At: c.since(a.Lost[host]), Node: host, Ranks: lostRanks[host]})
	}
	if !running {
		attempt.Running = 0
	}
	r.Attempts = append(r.Attempts, attempt)
}
