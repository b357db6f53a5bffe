package tracereport

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/rmastore/rmastore/internal/base/words"
)

// A roll is who is present of one world.
type roll struct {
	size   int  // at least
	stated bool // a launcher or "rmastore run" has said so
	traced map[int]int
}

func (r *Record) rolls() map[world]*roll {
	rolls := map[world]*roll{}
	of := func(w world) *roll {
		if rolls[w] == nil {
			rolls[w] = &roll{traced: map[int]int{}}
		}
		return rolls[w]
	}
	for i, a := range r.Attempts {
		*of(world{attempt: i}) = roll{a.Ranks, true, map[int]int{}}
	}
	for _, p := range r.Processes {
		if p.Rank >= 0 {
			w := of(p.world())
			w.size, w.stated = max(w.size, p.WorldSize, p.Rank+1), w.stated || p.WorldSize > 0
			if !p.Untraced {
				w.traced[p.Rank]++
			}
		}
	}
	for _, f := range r.Flows {
		if p := &r.Processes[f.Process]; p.Rank >= 0 && r.Names[f.Name].Layer == MPI {
			w := of(p.world())
			w.size = max(w.size, f.Target+1)
		}
	}
	return rolls
}

// absent describes the ranks that were not traced, and counts them. It makes
// no list of them, since a damaged file may claim any size.
func (w *roll) absent() (runs string, n int) {
	var list []string
	next := 0
	for _, rank := range append(slices.Sorted(maps.Keys(w.traced)), w.size) {
		if rank == next+1 {
			list = append(list, fmt.Sprint(next))
		} else if rank > next {
			list = append(list, fmt.Sprintf("%d-%d", next, rank-1))
		}
		next = rank + 1
	}
	return shorten(strings.Join(list, ","), 60), w.size - len(w.traced)
}

// coverage says whether the record has every call of the job, and if not what it lacks.
func (r *Record) coverage() (whole *bool, gaps []string) {
	gaps = []string{}
	if r.Unprobed >= r.Recordings {
		return new(false), gaps // the notes say why
	}
	rolls, stated := r.rolls(), true
	for _, w := range slices.SortedFunc(maps.Keys(rolls), world.compare) {
		stated = stated && rolls[w].stated
		runs, n := rolls[w].absent()
		if n <= 0 {
			continue
		}
		gap := english.PluralWord(n, "rank", "") + " " + runs
		if rolls[w].stated {
			gap += " of " + humanize.Comma(int64(rolls[w].size))
		}
		if name := r.worldName(w); name != "" {
			gap += " (" + name + ")"
		}
		gaps = append(gaps, gap+english.PluralWord(n, " was", " were")+" not traced")
	}
	if len(gaps) == 0 && r.Unprobed > 0 && len(r.Attempts) == 0 {
		gaps = append(gaps, fmt.Sprintf("%d of %d tracers could not probe", r.Unprobed, r.Recordings))
	}
	var cut []string
	for _, h := range r.Hosts {
		if h.Until != 0 {
			cut = append(cut, fmt.Sprintf("%s at %s", h.Node, duration(h.Until)))
		}
	}
	if len(cut) > 0 {
		gaps = append(gaps, "the record breaks off on "+someOf(cut)+"; what happened there later is missing")
	}
	if len(gaps) == 0 && (!stated || len(rolls) == 0) {
		return nil, gaps
	}
	return new(len(gaps) == 0), gaps
}

// worldName is empty for the ranks of a job that started once.
func (r *Record) worldName(w world) string {
	var parts []string
	if len(r.Attempts) > 1 {
		parts = append(parts, attemptName(r.Attempts[w.attempt].Number))
	}
	if w.name != "" {
		parts = append(parts, w.name)
	}
	return strings.Join(parts, ", ")
}

func attemptName(number int) string {
	if number == 0 {
		return "first start"
	}
	return fmt.Sprint("restart ", number)
}

// ending is empty for a process that exited, or outlived the trace.
func (p *Process) ending() string {
	switch {
	case p.Fate == Lost:
		return "lost with its host"
	case p.Fate == Stopped:
		return "ended with the job"
	case p.Signal != "":
		return "killed by " + p.Signal
	}
	return ""
}

// short reports whether calls are known to be missing from the totals.
func (s *Summary) short() bool { return len(s.Gaps) > 0 || s.Dropped.Counts > 0 }

// complete reports whether nothing at all is known to be missing.
func (s *Summary) complete() bool { return s.Dropped == Dropped{} && s.MPI.Traced && len(s.Gaps) == 0 }

// headline says in a sentence what the MPI layer saw.
func (s *Summary) headline() string {
	var phrases []string
	for _, k := range s.MPI.used() {
		var sum Calls
		for _, c := range s.MPI.Calls {
			if c.op == k.Op {
				sum.Calls, sum.Bytes, sum.Unsized = sum.Calls+c.Calls, sum.Bytes+c.Bytes, sum.Unsized+c.Unsized
			}
		}
		size := strings.Replace(sum.size(false), atLeast(true), "at least ", 1)
		if size == unknown {
			size = "an unknown number of bytes"
		}
		phrases = append(phrases, words.Count(sum.Calls, k.Noun)+" moved "+size)
	}
	text := english.WordSeries(phrases, "and") + "."
	switch {
	case !s.MPI.Traced:
		return "MPI calls were not traced."
	case s.source(MPI) == "" && len(phrases) == 0:
		return "No process that was traced loaded an MPI library."
	case s.short() && len(phrases) == 0:
		return "The part of the job that was traced made no one-sided transfer."
	case s.short():
		return "In the part of the job that was traced, " + text
	case len(phrases) == 0:
		return "The job made no one-sided transfer."
	}
	return text
}

// caveats lists what is missing from the figures, and why.
func (s *Summary) caveats() []string {
	lines := slices.Clone(s.Gaps)
	if s.WholeJob == nil && len(s.MPI.Ranks) > 0 {
		lines = append(lines, "the size of the job is not known, so ranks on other nodes may be missing")
	}
	var texts []string
	nodes := map[string][]string{}
	for _, n := range s.Notes {
		texts, nodes[n.Text] = union(texts, []string{n.Text}), append(nodes[n.Text], n.Node)
	}
	for _, text := range texts {
		if where := nodes[text]; where[0] != "" && len(where) < len(s.Nodes) {
			text = someOf(where) + ": " + text
		}
		lines = append(lines, text)
	}
	for i := 1; i < len(s.MPI.Ranks); i++ {
		if a, b := s.MPI.Ranks[i-1], s.MPI.Ranks[i]; a.world() == b.world() && a.Rank == b.Rank {
			lines = append(lines, fmt.Sprintf("several processes are rank %d, as in a trace of several jobs; figures by target add them up", a.Rank))
			break
		}
	}
	if len(s.Nodes) > 1 && len(s.Hosts) == 0 {
		lines = append(lines, "nodes are aligned by their wall clocks, whose error is not known")
	}
	for _, d := range []struct {
		n    uint64
		what string
	}{
		{s.Dropped.Events, "events dropped, so the timeline has gaps; call totals are exact"},
		{s.Dropped.Spans, "spans beyond the timeline's limit; call totals are exact"},
		{s.Dropped.Counts, "calls or packets missing from the totals"},
		{s.Dropped.Processes, "processes that may not have been probed"},
		{s.Dropped.Sizes, "calls whose datatype could not be read, so their bytes are missing"},
		{s.Dropped.Targets, "calls whose target's world rank is unknown, so figures by target lack them"},
	} {
		if d.n > 0 {
			lines = append(lines, d.what+": "+count(d.n))
		}
	}
	return lines
}
