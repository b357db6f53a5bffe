package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// An estate is what this process leaves to the next job: with resident copies,
// its arena and an entry for each version there. Without them it is nil, and
// its methods do nothing.
//
// An entry is written when this rank's copies are complete and before it votes
// to commit, and removed before anything else is written to their memory. So
// whenever the job is killed, every entry describes copies that are there, and
// a version that has committed has its entries.
type estate struct {
	depot fabric.Depot
	group *group
	// swept has the stores for which this node has no orphans left.
	swept map[int]bool
	// bereft says that finding no copies is a loss, and no first run.
	bereft bool
	// resumes says that the job follows a failure, or may have been restarted by hand.
	resumes bool
}

func (e *estate) mayResume() bool { return e != nil && e.resumes }

// openEstate is collective. Rank 0's environment counts for all, because a
// launcher need not pass it on.
func openEstate(c call, config Config) (*estate, error) {
	var mine []byte
	if c.me == 0 {
		name, facts := depotName(c, config), c.host.Facts()
		mine = []byte(strings.Join([]string{name.Job, name.Dir, strconv.FormatBool(facts.CopiesLost), strconv.FormatBool(facts.AfterAFailure), name.Key}, "\x00"))
	}
	text, err := broadcast(c, c.control, mine)
	if err != nil {
		return nil, err
	}
	parts := strings.SplitN(string(text), "\x00", 5)
	if parts[0] == "" {
		return nil, nil
	}
	depot, err := c.host.Depot(fabric.DepotName{Job: parts[0], Dir: parts[1], Key: parts[4]})
	if err != nil {
		return nil, err
	}
	return &estate{depot: depot, group: c.group, swept: map[int]bool{}, bereft: parts[2] == "true", resumes: parts[3] == "true" || config.Resident != ""}, nil
}

// depotName names a store so that the same store of a restarted job gets the
// same name, and no other does. Its Job is empty without resident copies.
func depotName(c call, config Config) fabric.DepotName {
	facts := c.host.Facts()
	name := fabric.DepotName{Job: facts.Job, Dir: cmp.Or(config.ResidentDir, facts.JobDir), Key: config.Resident}
	switch {
	case config.Resident != "":
		name.Job = cmp.Or(facts.Job, facts.Allocation, config.Resident)
	case config.SpillDir != "":
		name.Key = fmt.Sprintf("#spill-%016x", xxh3.HashString(config.SpillDir))
	default:
		// Groups of ranks cannot be told apart once the job has another size.
		name.Key = "#world"
		if size := c.control.Size(); size != facts.WorldSize {
			ranks := []fabric.WorldRank{fabric.WorldRank(facts.WorldSize)}
			for rank := range size {
				ranks = append(ranks, c.control.WorldRank(rank))
			}
			name.Key = fmt.Sprintf("#group-%016x", xxh3.Hash(bytesOf(ranks)))
		}
		name.Key += fmt.Sprintf("-%d", c.host.Count(name.Key))
	}
	return name
}

// record writes v's entry, if this process holds any of it.
func (e *estate) record(s *catalogue, v *replica.Version, owners replica.Ownership, committed bool) error {
	if e == nil || v.Adopted() || !slices.Contains(v.Members, e.group.me) {
		return nil
	}
	return e.write(s, v, owners, committed)
}

func (e *estate) write(s *catalogue, v *replica.Version, owners replica.Ownership, committed bool) error {
	record := s.scribe.Encode(v, owners, func(id int) uint64 { return e.group.processes[id].arena })
	return e.depot.Write(fabric.Entry{Store: s.index, Version: v.Number, Committed: committed, Record: record})
}

// A version that moves within one job has one entry for both places. That of the new
// place is written only after the vote, so it shows that all ranks have filled it.
// A later job then takes an entry of the old place as good for the new one too.

// announce gives a process that holds none of v an entry of it, before v moves.
func (e *estate) announce(s *catalogue, v *replica.Version) error {
	if e == nil || slices.Contains(v.Members, e.group.me) {
		return nil
	}
	return e.write(s, v, s.ownersOf(v), true)
}

// moved replaces the entry once v is the version in its new place.
func (e *estate) moved(s *catalogue, v *replica.Version) {
	if e.record(s, v, s.ownersOf(v), true) != nil {
		_ = e.forget(s, v) // the old place is about to be freed
	}
}

// commit marks v's entry, and lets go of what earlier jobs left of the store.
// Should either fail, the next job restores the same.
func (e *estate) commit(s *catalogue, v *replica.Version) {
	if e == nil {
		return
	}
	_ = e.depot.MarkCommitted(s.index, v.Number)
	if e.swept[s.index] {
		return
	}
	orphans, living, err := e.survey(e.group.workers)
	for _, o := range orphans {
		// A holder that has died since its vote has left good copies of v.
		if slices.ContainsFunc(e.group.workers, func(id int) bool { return e.group.processes[id].arena == o.ID }) {
			living++
			continue
		}
		err = errors.Join(err, e.depot.Discard(o.ID, s.index))
	}
	e.swept[s.index] = living == 0 && err == nil
}

// update rewrites the entries after a recovery or a repair. One that cannot be
// rewritten still describes the copies that it did.
func (e *estate) update() {
	if e == nil {
		return
	}
	clear(e.swept) // the dead have left arenas
	for _, s := range e.group.stores {
		for _, v := range s.versions {
			_ = e.record(s, v, s.ownersOf(v), true)
		}
	}
}

// forget must precede any reuse of v's memory, once no rank reads v any more.
func (e *estate) forget(s *catalogue, v *replica.Version) error {
	switch {
	case e == nil || v == nil:
		return nil
	case v.Adopted():
		e.group.site.Arena.Disown(v.Shelves.Extent)
		e.group.windows.remapped()
		return nil
	}
	return e.depot.Remove(s.index, v.Number)
}

// survey lists this node's orphans on the first of ids that runs on it, and
// counts the arenas that other living processes have there.
func (e *estate) survey(ids []int) (orphans []fabric.Orphan, living int, err error) {
	g := e.group
	node := g.processes[g.me].node
	if ids[slices.IndexFunc(ids, func(id int) bool { return id == g.me || g.processes[id].node == node })] != g.me {
		return nil, 0, nil
	}
	var known []uint64
	for _, p := range g.processes {
		if p.node == node {
			known = append(known, p.arena)
		}
	}
	orphans, living, err = e.depot.Orphans(known)
	if err != nil {
		err = fmt.Errorf("%w: resident copies: %w", fault.ErrDisk, err)
	}
	return orphans, living, err
}

// lastVersion is the highest number that an earlier job has committed on this node.
func (e *estate) lastVersion(s *catalogue) (number uint64, err error) {
	if e == nil {
		return 0, nil
	}
	orphans, _, err := e.survey(e.group.workers)
	for _, o := range orphans {
		for _, entry := range o.Entries {
			if entry.Store == s.index && entry.Committed {
				number = max(number, entry.Version)
			}
		}
	}
	return number, err
}

// close ends the estate. With remove, it deletes all that this process and
// earlier jobs have left here.
func (e *estate) close(remove bool) error {
	if e == nil {
		return nil
	}
	e.group.estate = nil
	if !remove {
		return e.depot.Close(false)
	}
	orphans, _, err := e.survey(e.group.inAll)
	for _, o := range orphans {
		for _, entry := range append(o.Entries, fabric.Entry{}) { // the last is for an orphan with none
			err = errors.Join(err, e.depot.Discard(o.ID, entry.Store))
		}
	}
	return errors.Join(err, e.depot.Close(true))
}
