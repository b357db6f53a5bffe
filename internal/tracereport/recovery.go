package tracereport

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/base/words"
)

// A Recovery runs from a death until the ranks have their data again.
type Recovery struct {
	Restart bool          `json:"restart"` // or else in place
	Start   time.Duration `json:"start_ns"`
	End     time.Duration `json:"end_ns"`
	Stages  []Stage       `json:"stages"`
	// Outcome and WaitedFor are sentences.
	Outcome   string `json:"outcome"`
	WaitedFor string `json:"waited_for"`
	// Loader is nil if no load was seen.
	Loader *Loader `json:"loader"`

	unannounced bool // it began before the death was seen
}

// A Stage is a part of a recovery. It ends when the last rank has got through it.
type Stage struct {
	Name  string        `json:"name"`
	Start time.Duration `json:"start_ns"`
	End   time.Duration `json:"end_ns"`
	// Last is that rank, where one stands for the stage.
	Last *Who `json:"last,omitempty"`
}

// Who is a rank.
type Who struct {
	Rank int    `json:"rank"`
	Node string `json:"node"`

	process int
}

func (w Who) String() string { return fmt.Sprintf("rank %d on %s", w.Rank, w.Node) }

// The stages, and the store's phases that they are read from.
const (
	detect  = "detect"
	clearUp = "clear up"
	start   = "launch"
	initMPI = "start MPI"

	opening    = "open"
	restoring  = "restore"
	recovering = "recover"
	loading    = "load"
	repairing  = "repair"
	submitting = "submit"
)

// activities complete "... went on".
var activities = map[string]string{
	detect: "noticing the failure", clearUp: "ending what was left of the job", start: "launching the new ranks",
	initMPI: "starting the program and MPI", opening: "opening the store", restoring: "finding the copies",
	recovering: "agreeing on the survivors",
}

const (
	// loadPause separates the loads of a recovery from those of the program's later work.
	loadPause = time.Second
	// lateNews is how long after a round the death of a rank that missed it is still its cause.
	lateNews = 5 * time.Second
)

// A history is a record with the store's phases at hand.
type history struct {
	*Record
	phases map[string][]Span // by name, in order of time
	own    map[int32][]Span  // by process, likewise
}

// recoveries returns the job's, in order of time.
func (r *Record) recoveries() []Recovery {
	h := history{r, map[string][]Span{}, map[int32][]Span{}}
	var phases []Span
	for _, s := range r.Spans {
		if r.Names[s.Name].Layer == Phases && r.Processes[s.Process].Rank >= 0 {
			phases = append(phases, s)
		}
	}
	slices.SortFunc(phases, func(a, b Span) int { return cmp.Compare(a.Start, b.Start) })
	for _, s := range phases {
		name := r.Names[s.Name].Text
		h.phases[name], h.own[s.Process] = append(h.phases[name], s), append(h.own[s.Process], s)
	}
	var all []Recovery
	for attempt := range max(len(r.Attempts), 1) {
		deaths := r.deaths(attempt)
		for _, round := range h.rounds(attempt) {
			// A round that fails is part of what follows it.
			agreed := h.latest(round, r.end)
			n := 0
			for n < len(deaths) && h.precedes(deaths[n], round, agreed.End) {
				n++
			}
			if n > 0 && agreed.Last != nil {
				all, deaths = append(all, h.inPlace(deaths[:n], round)), deaths[n:]
			}
		}
		if next := attempt + 1; next < len(r.Attempts) && r.Attempts[next].Number > 0 {
			all = append(all, h.restart(deaths, next))
		}
	}
	return all
}

// precedes reports whether a round dealt with a death. The news of one may come
// late, and a program may declare a rank dead that is only about to be.
func (h history) precedes(d Death, round []Span, agreed time.Duration) bool {
	return d.At <= agreed || d.At <= agreed+lateNews &&
		!slices.ContainsFunc(round, func(s Span) bool { return slices.Contains(d.Ranks, h.Processes[s.Process].Rank) })
}

// deaths returns those of an attempt, in order of time.
func (r *Record) deaths(attempt int) (deaths []Death) {
	if len(r.Attempts) > 0 {
		deaths = slices.Clone(r.Attempts[attempt].Deaths)
	}
	for _, p := range r.Processes {
		if len(r.Attempts) == 0 && p.Signal != "" && p.Rank >= 0 {
			deaths = append(deaths, Death{p.End, p.Node, []int{p.Rank}, p.Signal})
		}
	}
	slices.SortStableFunc(deaths, func(a, b Death) int { return cmp.Compare(a.At, b.At) })
	return deaths
}

func (h history) of(attempt int, phase string) []Span {
	return slices.DeleteFunc(slices.Clone(h.phases[phase]), func(s Span) bool { return h.Processes[s.Process].Attempt != attempt })
}

// rounds groups the calls of Recover. It is collective, so those of one round overlap.
func (h history) rounds(attempt int) (rounds [][]Span) {
	var (
		until time.Duration
		in    map[int32]bool
	)
	for _, s := range h.of(attempt, recovering) {
		if len(rounds) == 0 || s.Start > until || in[s.Process] {
			rounds, in = append(rounds, nil), map[int32]bool{}
		}
		rounds[len(rounds)-1], until, in[s.Process] = append(rounds[len(rounds)-1], s), max(until, h.end(s)), true
	}
	return rounds
}

// latest returns a stage that ends at the latest moment of the spans that were finished.
func (h history) latest(spans []Span, moment func(Span) time.Duration) (stage Stage) {
	for _, s := range spans {
		if s.Duration != NoEnd && (stage.Last == nil || moment(s) > stage.End) {
			stage = Stage{End: moment(s), Last: h.who(int(s.Process))}
		}
	}
	return stage
}

func (r *Record) who(process int) *Who {
	return &Who{r.Processes[process].Rank, r.Processes[process].Node, process}
}

func began(s Span) time.Duration { return s.Start }

// reach appends a stage, unless it was never reached or took no time.
func (v *Recovery) reach(name string, stage Stage) {
	if stage.End > v.End {
		stage.Name, stage.Start, v.End = name, v.End, stage.End
		v.Stages = append(v.Stages, stage)
	}
}

func (h history) inPlace(deaths []Death, round []Span) Recovery {
	entered := h.latest(round, began)
	v := Recovery{Start: min(deaths[0].At, entered.End), Stages: []Stage{}, unannounced: entered.End < deaths[0].At}
	v.End = v.Start
	v.reach(detect, entered)
	agreed := h.latest(round, h.end)
	v.reach(recovering, Stage{End: agreed.End})
	h.finish(&v, describe(deaths), round, "had agreed to go on")
	return v
}

func (h history) restart(deaths []Death, attempt int) Recovery {
	before, a := h.Attempts[attempt-1], h.Attempts[attempt]
	// Ranks often die of a host's loss, and that may be heard of first.
	if hosts := slices.DeleteFunc(slices.Clone(deaths), func(d Death) bool { return d.Signal != "" }); len(hosts) > 0 {
		deaths = hosts
	}
	v, cause := Recovery{Restart: true, Start: before.Noticed, Stages: []Stage{}}, before.Cause
	if len(deaths) > 0 {
		v.Start, cause = min(v.Start, deaths[0].At), describe(deaths)
	}
	v.End = v.Start
	v.reach(detect, Stage{End: before.Noticed})
	v.reach(clearUp, Stage{End: a.Launched})
	launched := Stage{End: a.Running}
	for i, p := range h.Processes {
		if p.Attempt == attempt && p.Start == a.Running && p.Rank >= 0 {
			launched.Last = h.who(i)
		}
	}
	v.reach(start, launched)
	opens, restores := firsts(h.of(attempt, opening)), firsts(h.of(attempt, restoring))
	// MPI_Init and the store's calls are collective: who leaves one last says nothing.
	v.reach(initMPI, Stage{End: h.latest(opens, began).End})
	v.reach(opening, Stage{End: h.latest(opens, h.end).End})
	restored := h.latest(restores, h.end)
	v.reach(restoring, Stage{End: restored.End})
	switch {
	case restored.Last != nil:
		h.finish(&v, cause, restores, "had found the copies")
	case a.Running != 0:
		v.Outcome = fmt.Sprintf("%s, and %s had started again %s later. No restore was seen to end.",
			capital(cause), words.Count(a.Ranks, "rank"), duration(a.Running-v.Start))
		v.WaitedFor = v.longestStage()
	default:
		v.Outcome, v.WaitedFor = fmt.Sprintf("%s, and %s did not get all its ranks started.", capital(cause), attemptName(a.Number)), v.longestStage()
	}
	return v
}

// firsts returns each process's first.
func firsts(spans []Span) []Span {
	seen := map[int32]bool{}
	return slices.DeleteFunc(spans, func(s Span) bool {
		again := seen[s.Process]
		seen[s.Process] = true
		return again
	})
}

// finish adds the loads that follow the spans in which the ranks came together, and words the result.
func (h history) finish(v *Recovery, cause string, together []Span, reached string) {
	var (
		last       []Span
		ends       []time.Duration
		unfinished bool
	)
	for _, s := range together {
		loads := h.loadsAfter(s)
		if len(loads) == 0 {
			continue
		}
		if final := loads[len(loads)-1]; final.Duration == NoEnd {
			unfinished = true
		} else if ends = append(ends, h.end(final)); last == nil || h.end(final) > h.end(last[len(last)-1]) {
			last = loads
		}
	}
	if last != nil {
		v.reach(loading, h.latest(last, h.end))
		v.Loader = h.loader(last, ends)
		reached = "had loaded their data"
	}
	who := "the survivors"
	if v.Restart {
		who = "the restarted ranks"
	}
	if unfinished {
		reached = "that finished " + reached
	}
	when := "later"
	if v.unannounced {
		when = "after the last of them began to recover"
	}
	v.Outcome = fmt.Sprintf("%s, and %s %s %s %s.", capital(cause), who, reached, duration(v.End-v.Start), when)
	v.WaitedFor = v.longestStage()
	if v.Loader != nil {
		v.WaitedFor = strings.TrimSpace(v.Loader.sentence + " " + v.WaitedFor)
	}
}

// loadsAfter returns the loads with which a process follows s: from its first,
// until it pauses or does something else with the store.
func (h history) loadsAfter(s Span) (loads []Span) {
	if s.Duration == NoEnd {
		return nil
	}
	for _, next := range h.own[s.Process] {
		switch name := h.Names[next.Name].Text; {
		case next.Start <= s.Start:
		case len(loads) > 0 && (next.Start > h.end(loads[len(loads)-1])+loadPause || name == repairing), name == submitting, name == recovering:
			return loads
		case name == loading:
			loads = append(loads, next)
		}
	}
	return loads
}

// longestStage is empty if that is the load, of which the Loader speaks.
func (v *Recovery) longestStage() string {
	if len(v.Stages) == 0 {
		return ""
	}
	stage := slices.MaxFunc(v.Stages, func(a, b Stage) int { return cmp.Compare(a.End-a.Start, b.End-b.Start) })
	if stage.Name == loading {
		return ""
	}
	text := fmt.Sprintf("The longest stage, %s, went on %s", duration(stage.End-stage.Start), activities[stage.Name])
	if stage.Last != nil {
		text += fmt.Sprintf(", and waited for %v", stage.Last)
	}
	return text + "."
}

// describe puts deaths into a clause.
func describe(deaths []Death) string {
	var phrases []string
	bySignal := map[string][]int{}
	for _, d := range deaths {
		switch {
		case d.Signal != "":
			bySignal[d.Signal] = append(bySignal[d.Signal], d.Ranks...)
		case len(d.Ranks) == 0:
			phrases = append(phrases, fmt.Sprintf("host %s was lost", d.Node))
		default:
			phrases = append(phrases, fmt.Sprintf("host %s was lost with %s", d.Node, shorten(words.Ranks(d.Ranks), 60)))
		}
	}
	for _, signal := range slices.Sorted(maps.Keys(bySignal)) {
		phrases = append(phrases, shorten(words.Ranks(slices.Sorted(slices.Values(bySignal[signal]))), 60)+" died by "+signal)
	}
	return someOf(phrases)
}

func capital(text string) string {
	if text == "" || text[0] < 'a' || text[0] > 'z' {
		return text
	}
	return strings.ToUpper(text[:1]) + text[1:]
}

// A mark is a moment in the job's life.
type mark struct {
	At   time.Duration `json:"at"`
	Kind string        `json:"kind"` // "death", "detection" or "launch"
	Text string        `json:"text"`
}

func (r *Record) marks() []mark {
	marks := []mark{}
	for attempt := range max(len(r.Attempts), 1) {
		for _, d := range r.deaths(attempt) {
			marks = append(marks, mark{d.At, "death", describe([]Death{d})})
		}
	}
	for _, a := range r.Attempts {
		marks = append(marks, mark{a.Launched, "launch", attemptName(a.Number) + ": " + words.Count(a.Ranks, "rank")})
		if a.Cause != "" {
			marks = append(marks, mark{a.Noticed, "detection", "noticed: " + a.Cause})
		}
	}
	slices.SortStableFunc(marks, func(a, b mark) int { return cmp.Compare(a.At, b.At) })
	return marks
}
