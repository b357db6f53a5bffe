package trial

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// With parity, which hosts a job can lose depends on where its stripes lie. So
// the judge places them as the store should have, from the ranks' own hosts.

// stripes describes a job's data. It is zero for a job with copies.
type stripes struct {
	parity    layout.Parity
	blocks    uint64
	placement layout.Placement
}

func (j *Job) stripes() stripes {
	number := func(name string) (value uint64) {
		for _, setting := range slices.Backward(j.Settings) { // the first counts
			if text, found := strings.CutPrefix(setting, name+"="); found {
				value, _ = strconv.ParseUint(text, 10, 64) // 0, as in the program
			}
		}
		return value
	}
	s := stripes{parity: j.Parity, blocks: number("words")}
	if number("flags")&1 != 0 { // RMASTORE_PLAIN_PLACEMENT
		s.placement = layout.Plain
	}
	return s
}

// lost returns the blocks that are lost with some hosts, of a version that the
// ranks in started have submitted.
func (s stripes) lost(started Events, gone []loss) []layout.Range {
	started = slices.SortedFunc(slices.Values(started), func(a, b Event) int { return a.Rank - b.Rank })
	var names []string
	hosts := make([]int, len(started))
	for rank, e := range started {
		if !slices.Contains(names, e.Host) {
			names = append(names, e.Host)
		}
		hosts[rank] = slices.Index(names, e.Host)
	}
	config := layout.Config{Blocks: s.blocks, BlockSize: 8, Ranks: len(started), Placement: s.placement, Topology: layout.Topology{Domain: hosts, Node: hosts}}
	if k := min(s.parity.K, len(started)-s.parity.M); k > 1 {
		config.Parity = layout.Parity{K: k, M: s.parity.M}
	} else {
		config.Replicas = min(s.parity.M+1, len(started))
	}
	placed, err := layout.New(config)
	if err != nil {
		return nil // no rank has started, so there is nothing to lose
	}
	copies := recovery.NewCopies(placed)
	for rank, e := range started {
		if slices.ContainsFunc(gone, func(l loss) bool { return l.host == e.Host }) {
			copies.Kill(rank)
		}
	}
	return copies.Lost()
}

// lossLists returns each list of lost blocks that a restore may have found by that
// time. It may have come before the latest loss of a host, and an attempt may have
// committed a version without living to tell.
func (r record) lossLists(before Events, at time.Time) (lists [][]layout.Range) {
	committed := before.Of(Committed).Last().Attempt
	for attempt := committed; attempt <= before.Last().Attempt; attempt++ {
		its := before.Where(func(e Event) bool { return e.Attempt == attempt })
		if len(its.Of(Fresh))+len(its.Of(Restored)) == 0 {
			continue
		}
		for i, l := range r.losses {
			if lost := r.stripes.lost(its.Of(Started), r.losses[:i+1]); l.at.Before(at) && len(lost) > 0 {
				lists = append(lists, lost)
			}
		}
	}
	return lists
}

// listsRightly reports whether a failed restore has named exactly the blocks of one of lists.
func listsRightly(note string, lists [][]layout.Range) bool {
	return slices.ContainsFunc(lists, func(lost []layout.Range) bool { return strings.HasPrefix(note, "restore: "+fingerprint(lost)) })
}

// fingerprint stands for a list of any length, as in programs/steps.c.
func fingerprint(lost []layout.Range) string {
	const prime = 1099511628211
	var blocks, hash uint64
	for _, run := range lost {
		blocks, hash = blocks+run.Count, (hash*prime+run.First)*prime+run.Count
	}
	return fmt.Sprintf("%d blocks, list %016x", blocks, hash)
}
