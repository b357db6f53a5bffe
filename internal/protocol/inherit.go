package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// How long Restore waits for the processes of an earlier job to end, which a
// launcher may take a moment over.
const (
	endingLimit = 3 * time.Second
	endingPoll  = 5 * time.Millisecond
)

// A holding is one entry of an orphan, as all ranks learn of it. Every orphan
// also has one with no Number, to show that it is there.
type holding struct {
	replica.Heading
	arena     uint64
	finder    int // the worker that found it
	committed bool
}

// An inheritance is what earlier jobs have left of one store on the workers' nodes.
type inheritance struct {
	holdings []holding
	living   int             // arenas that other processes still have
	orphans  []fabric.Orphan // those that this rank found
}

// findings starts a rank's message about its node. Its holdings follow.
type findings struct{ living int }

// search lists what this rank's node has of s, and returns that as a message.
func (h *inheritance) search(c call, s *catalogue) ([]byte, error) {
	if c.estate == nil {
		return nil, nil
	}
	orphans, living, err := c.estate.survey(c.workers)
	for waited := time.Duration(0); living > 0 && err == nil && waited < endingLimit && c.ctx.Err() == nil; waited += endingPoll {
		c.host.Sleep(endingPoll)
		orphans, living, err = c.estate.survey(c.workers)
	}
	h.orphans = orphans
	message := pack(nil, findings{living})
	for _, o := range orphans {
		message = pack(message, holding{arena: o.ID, finder: c.me})
		for _, entry := range o.Entries {
			if entry.Store != s.index {
				continue
			}
			heading, bad := replica.HeadingOf(entry.Record)
			if bad != nil {
				return nil, fmt.Errorf("%w: resident copy of version %d: %w", fault.ErrDisk, entry.Version, bad)
			}
			// This store is empty, so what its own dead have left is of a submit that failed.
			if heading.Origin != c.processes[0].arena {
				message = pack(message, holding{heading, o.ID, c.me, entry.Committed})
			}
		}
	}
	return message, err
}

func (h *inheritance) learn(messages [][]byte) {
	for _, message := range messages {
		found, rest := unpack[findings](message)
		h.living, h.holdings = h.living+found.living, append(h.holdings, unpackList[holding](rest)...)
	}
}

// A prospect is one record by which a version might be read. The ranks of a job
// may have recorded its history to different points.
type prospect struct {
	holding
	// certain says that some rank saw the version commit.
	certain bool
}

// prospects lists the records to try, in order: newest version first, and of
// each the longest history first.
func (h *inheritance) prospects() []prospect {
	type submit struct{ number, id uint64 }
	certain, distinct := map[submit]bool{}, map[replica.Heading]holding{}
	for _, one := range slices.Backward(h.holdings) {
		if one.Number > 0 {
			distinct[one.Heading] = one
			certain[submit{one.Number, one.ID}] = certain[submit{one.Number, one.ID}] || one.committed
		}
	}
	var list []prospect
	for one := range maps.Values(distinct) {
		list = append(list, prospect{one, certain[submit{one.Number, one.ID}]})
	}
	rank := func(flag bool) int {
		if flag {
			return 0
		}
		return 1
	}
	slices.SortFunc(list, func(a, b prospect) int {
		return cmp.Or(cmp.Compare(b.Number, a.Number), rank(a.certain)-rank(b.certain), cmp.Compare(a.ID, b.ID),
			rank(a.committed)-rank(b.committed), cmp.Compare(b.Moves, a.Moves), cmp.Compare(b.Events, a.Events), cmp.Compare(a.Origin, b.Origin))
	})
	return list
}

// fetch returns the record of p on every rank.
func (h *inheritance) fetch(c call, s *catalogue, p prospect) ([]byte, error) {
	var mine []byte
	if p.finder == c.me {
		orphan := h.orphans[slices.IndexFunc(h.orphans, func(o fabric.Orphan) bool { return o.ID == p.arena })]
		for _, entry := range orphan.Entries {
			if heading, _ := replica.HeadingOf(entry.Record); entry.Store == s.index && heading == p.Heading {
				mine = entry.Record
			}
		}
	}
	all, err := meet(c, forRestore, s, nil, mine)
	if err := c.vote(err); err != nil {
		return nil, err
	}
	return all[slices.Index(c.workers, p.finder)], nil
}

// errUnfinished is a version that cannot have committed.
var errUnfinished = errors.New("its submit did not finish")

// heirs deals the seats that survive to the workers on their nodes, in turn.
//
// A version that no rank saw commit may have done so on a node that is lost. It
// counts, unless a holder shows that it never voted for it.
func (h *inheritance) heirs(c call, p prospect, arenas []uint64) ([]int, error) {
	finders, present := map[uint64]int{}, map[uint64]bool{}
	recorded := map[uint64]bool{}
	for _, one := range h.holdings {
		present[one.arena] = true
		if one.Number != p.Number || one.ID != p.ID || one.Origin != p.Origin {
			continue
		}
		recorded[one.arena] = true
		if one.Moves == p.Moves && one.Repairs >= p.Repairs || one.Moves+1 == p.Moves && p.Repairs == 0 {
			finders[one.arena] = one.finder
		}
	}
	byNode, dealt := map[uint64][]int{}, map[uint64]int{}
	for _, id := range c.workers {
		byNode[c.processes[id].node] = append(byNode[c.processes[id].node], id)
	}
	members := slices.Repeat([]int{replica.Nobody}, len(arenas))
	for seat, arena := range arenas {
		if !p.certain && present[arena] && !recorded[arena] {
			return nil, errUnfinished
		}
		if finder, found := finders[arena]; found {
			node := c.processes[finder].node
			members[seat] = byNode[node][dealt[node]%len(byNode[node])]
			dealt[node]++
		}
	}
	return members, nil
}

// An unusable is why a prospect was passed over. All ranks have the same.
type unusable struct{ error }

func (u unusable) Unwrap() error { return u.error }

// adopt makes the version of p readable, and returns it with each worker's
// blocks when it was recorded. onDisk reports, collectively, whether a spill can
// fill its holes.
func (h *inheritance) adopt(c call, s *catalogue, p prospect, onDisk func() (bool, error)) (*replica.Version, replica.Ownership, error) {
	record, err := h.fetch(c, s, p)
	if err != nil {
		return nil, nil, err
	}
	legacy, v, err := replica.DecodeLegacy(record)
	if err != nil {
		return nil, nil, unusable{err}
	}
	if v.BlockSize != s.config.BlockSize {
		return nil, nil, fault.Invalidf("the resident copy of version %d has BlockSize %d, and the store %d", v.Number, v.BlockSize, s.config.BlockSize)
	}
	members, err := h.heirs(c, p, legacy.Arenas)
	if err != nil {
		return nil, nil, unusable{err}
	}
	adoption := c.site.Adopt(v, members, c.extents())
	err = mapSeats(c, s, adoption, legacy.Arenas)
	if lost := v.Lost(); err == nil && len(lost) > 0 {
		var filled bool
		filled, err = onDisk()
		if err == nil && !filled {
			if v.BlockSize == replica.VariableSize {
				lost = []Range{{Count: v.Blocks}}
			}
			err = unusable{&replica.LostError{Ranges: lost}}
		}
	}
	if err == nil {
		err = c.windows.widen(c, v.Shelves.End())
	}
	if err != nil {
		c.site.Arena.Disown(v.Shelves.Extent)
		c.trim()
		return nil, nil, err
	}
	return v, legacy.Owned, nil
}

// mapSeats has each rank map its seats, and kills those that cannot be.
func mapSeats(c call, s *catalogue, a replica.Adoption, arenas []uint64) error {
	c.windows.remapped()
	var failed []int
	err := replica.Fits(a.Shelves.End(), c.windows.space)
	for seat, id := range a.Members {
		if err != nil || id != c.me {
			continue
		}
		switch trouble := a.Map(c.site.Arena, c.estate.depot, seat, arenas[seat]); {
		case errors.Is(trouble, fault.ErrNoMemory):
			err = trouble
		case trouble != nil:
			failed = append(failed, seat)
		}
	}
	if err == nil {
		err = cmp.Or(c.windows.back(a.Shelves.End()), c.site.Publish())
	}
	all, err := meet(c, forRestore, s, err, pack(nil, failed...))
	if err := c.vote(err); err != nil {
		return err
	}
	for _, seat := range unpackList[int](slices.Concat(all...)) {
		a.Kill(seat)
	}
	return nil
}
