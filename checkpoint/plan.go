package checkpoint

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// Regions below smallBytes lie together. The store joins short runs that follow
// each other, and the large ones keep their alignment.
const smallBytes = 256 << 10

// A shape is what a plan depends on, of one region on one rank. Its range is
// the region's place in its array, or else starts at 0.
type shape = entry

// A snapshot is this rank's regions at one step, in order of name.
type snapshot struct {
	shapes []shape
	memory [][]byte
}

// take reuses the snapshot's lists for those regions whose class has all of want.
func (s *snapshot) take(regions []*region, want class) {
	s.shapes, s.memory = s.shapes[:0], s.memory[:0]
	for _, r := range regions {
		if r.class&want == want {
			memory := r.memory()
			s.shapes = append(s.shapes, shape{r.name, r.class, engine.Range{First: r.offset, Count: uint64(len(memory))}})
			s.memory = append(s.memory, memory)
		}
	}
}

// A census is all ranks' common regions.
type census map[string][]member

// A member is one rank's shape of a common region.
type member struct {
	shape
	rank int
}

// takeCensus also gives every rank each one's numbers. It is collective.
func takeCensus(ctx context.Context, comm *rma.Comm, shapes []shape, numbers ...uint64) (census, [][]uint64, error) {
	mine, _ := binary.Append(nil, binary.LittleEndian, numbers) // which have a fixed size
	head := len(mine)
	for _, s := range shapes {
		if s.class.common() {
			mine = s.appendTo(mine)
		}
	}
	all, err := rma.Allgather(ctx, comm, mine)
	if err != nil {
		return nil, nil, err
	}
	found, allNumbers := census{}, make([][]uint64, len(all))
	for rank, message := range all {
		for number := range slices.Chunk(message[:head], 8) {
			allNumbers[rank] = append(allNumbers[rank], binary.LittleEndian.Uint64(number))
		}
		shapes, err := parseTable(message[head:])
		if err != nil {
			return nil, nil, err
		}
		for _, s := range shapes {
			found[s.name] = append(found[s.name], member{s, rank})
		}
	}
	return found, allNumbers, nil
}

// wholes returns each common region as a whole, in order of name, or says what
// keeps its members from making one.
func (c census) wholes(ranks int) (wholes []entry, err error) {
	for _, name := range slices.Sorted(maps.Keys(c)) {
		members := c[name]
		first := members[0]
		if i := slices.IndexFunc(members, func(m member) bool { return m.class != first.class }); i >= 0 {
			return nil, fmt.Errorf("%v is %v on rank %d, but %v on rank %d", first.shape, first.class, first.rank, members[i].class, members[i].rank)
		}
		whole := entry{name: name, class: first.class}
		if first.class.kind() == shared {
			whole.Count, err = sharedBytes(members, ranks)
		} else {
			whole.Count, err = arrayBytes(members)
		}
		if err != nil {
			return nil, err
		}
		wholes = append(wholes, whole)
	}
	return wholes, nil
}

func sharedBytes(members []member, ranks int) (uint64, error) {
	first := members[0]
	if !slices.ContainsFunc(members, func(m member) bool { return m.Count > 0 }) {
		return 0, nil
	}
	for rank := range ranks {
		switch {
		case rank >= len(members) || members[rank].rank != rank:
			return 0, fmt.Errorf("%v is shared on rank %d, but not on rank %d", first.shape, first.rank, rank)
		case members[rank].Count != first.Count:
			return 0, fmt.Errorf("%v is shared, but has %d bytes on rank 0 and %d on rank %d", first.shape, first.Count, members[rank].Count, rank)
		}
	}
	return first.Count, nil
}

func arrayBytes(members []member) (end uint64, err error) {
	members = slices.DeleteFunc(slices.Clone(members), func(m member) bool { return m.Count == 0 })
	slices.SortStableFunc(members, func(a, b member) int { return cmp.Compare(a.First, b.First) })
	for i, m := range members {
		switch {
		case m.First > end:
			return 0, fmt.Errorf("no rank has bytes %d to %d of the array in %v", end, m.First-1, m.shape)
		case m.First < end:
			return 0, fmt.Errorf("ranks %d and %d both have byte %d of the array in %v", members[i-1].rank, m.rank, m.First, m.shape)
		}
		end = m.End()
	}
	return end, nil
}

// A plan says where this rank's regions go in a version. It holds until some
// rank's shapes change. A version has, in this order: the arrays; each rank's
// large regions; each rank's small ones and its table; the common table, the
// directory and the trailer.
type plan struct {
	shapes  []shape
	runs    []engine.Blocks // this rank's regions by position, its table, and on rank 0 the rest
	sources []int           // the shape of each run that is a region
	index   []byte          // on rank 0: all from the common table on, but for the trailer
	trailer trailer
}

// A spot is how a rank saves one of its regions, and where.
type spot struct {
	how how
	at  uint64
}

type how byte

const (
	skipped how = iota // it is empty, another rank saves it, or another store has it
	inArray
	amongLarge
	amongSmall
)

// newPlan lays the regions out. elsewhere is the class of those that the version
// only lists, or 0. It is collective.
func newPlan(ctx context.Context, comm *rma.Comm, shapes []shape, elsewhere class) (*plan, error) {
	p := &plan{shapes: slices.Clone(shapes), trailer: trailer{Ranks: uint64(comm.Size())}}
	const large, small, table, flags = 0, 1, 2, 3
	var mine [4]uint64
	spots := make([]spot, len(shapes))
	for i, s := range shapes {
		switch {
		case s.Count == 0 || s.class&elsewhere != 0 || s.class.kind() == shared && comm.Rank() != 0:
		case s.class.kind() == part:
			spots[i].how = inArray
		case s.Count >= smallBytes:
			spots[i], mine[large] = spot{amongLarge, mine[large]}, mine[large]+s.Count
		default:
			spots[i], mine[small] = spot{amongSmall, mine[small]}, mine[small]+s.Count
		}
		if !s.class.common() {
			mine[table] += entryBytes + uint64(len(s.name))
		}
		if !s.class.common() && (s.Count > 0 || s.class == stream) {
			mine[flags] |= hasPrivate
		}
		if s.class&elsewhere != 0 {
			mine[flags] |= hasStatic
		}
	}
	found, all, err := takeCensus(ctx, comm, shapes, mine[:]...)
	if err != nil {
		return nil, err
	}
	wholes, err := found.wholes(comm.Size())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", engine.ErrInvalid, err)
	}

	var at, largeAt, smallAt uint64
	for i, whole := range wholes {
		if whole.class.kind() == part && whole.class&elsewhere == 0 {
			wholes[i].First, at = at, at+whole.Count
		}
	}
	for rank, theirs := range all {
		if rank == comm.Rank() {
			largeAt = at
		}
		at += theirs[large]
	}
	var directory []byte
	for rank, theirs := range all {
		if rank == comm.Rank() {
			smallAt = at
		}
		directory = appendRange(directory, engine.Range{First: at + theirs[small], Count: theirs[table]})
		at += theirs[small] + theirs[table]
		p.trailer.Flags |= theirs[flags]
	}
	own := p.locate(spots, wholes, largeAt, smallAt)
	p.runs = append(p.runs, engine.Blocks{First: smallAt + mine[small], Data: own})
	if comm.Rank() == 0 {
		for _, whole := range wholes {
			p.index = whole.appendTo(p.index)
		}
		p.trailer.CommonBytes = uint64(len(p.index))
		p.index = slices.Grow(append(p.index, directory...), trailerBytes)
		p.runs = append(p.runs, engine.Blocks{First: at})
	}
	return p, nil
}

// locate turns the spots into runs, and enters their positions in this rank's
// table, which it returns, or for shared values in wholes.
func (p *plan) locate(spots []spot, wholes []entry, largeAt, smallAt uint64) (table []byte) {
	for i, s := range p.shapes {
		spot := &spots[i]
		w, _ := slices.BinarySearchFunc(wholes, s.name, func(e entry, name string) int { return cmp.Compare(e.name, name) })
		switch spot.how {
		case inArray:
			spot.at = wholes[w].First + s.First
		case amongLarge:
			spot.at += largeAt
		case amongSmall:
			spot.at += smallAt
		}
		if spot.how != skipped {
			p.sources = append(p.sources, i)
		}
		if s.First = spot.at; !s.class.common() {
			table = s.appendTo(table)
		} else if s.class.kind() == shared {
			wholes[w].First = spot.at
		}
	}
	slices.SortFunc(p.sources, func(a, b int) int { return cmp.Compare(spots[a].at, spots[b].at) })
	for _, i := range p.sources {
		p.runs = append(p.runs, engine.Blocks{First: spots[i].at})
	}
	return table
}

// blocks returns what this rank submits. memory has the plan's shapes.
func (p *plan) blocks(memory [][]byte, lineage lineage, step uint64) []engine.Blocks {
	for run, source := range p.sources {
		p.runs[run].Data = memory[source]
	}
	if p.index != nil {
		p.trailer.Lineage, p.trailer.Step = lineage, step
		p.runs[len(p.runs)-1].Data = p.trailer.appendTo(p.index)
	}
	return p.runs
}
