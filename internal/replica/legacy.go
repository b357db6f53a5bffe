package replica

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/rmastore/rmastore/layout"
)

// legacyFormat numbers the encoding below together with all that gives the
// copies their meaning: the layout, the repair plans, slots and checksums.
// docs/resident.md describes it.
const legacyFormat = 1

// A Heading is what ranks compare of a [Legacy] before they send one whole.
type Heading struct {
	Number, ID uint64
	// Origin tells apart the placements that different jobs gave one version.
	Origin uint64
	// Moves does the same within one job.
	Moves uint64
	// Events and Repairs are how much of the version's history is recorded.
	Events, Repairs uint64
}

// A Legacy is what a later job needs to read a version from the arenas that
// this one leaves.
type Legacy struct {
	Record // whose Members mean nothing to that job
	Origin uint64
	// Arenas has the id of the arena at each seat, or 0 if its process is lost.
	Arenas []uint64
	// Owned may be empty.
	Owned Ownership
}

type encoder []byte

func (e *encoder) put(values ...uint64) {
	for _, value := range values {
		*e = binary.AppendUvarint(*e, value)
	}
}

// assemble appends l to e as a list of unsigned varints, given its two long parts.
func (l *Legacy) assemble(e encoder, seats, owned []byte) []byte {
	e.put(legacyFormat, l.Number, l.ID, l.Origin, l.Moves, uint64(len(l.History)), uint64(l.Repairs()))
	var checksums uint64
	if l.Checksums {
		checksums = 1
	}
	place := l.Layout
	e.put(l.Blocks, l.Bytes, l.StreamBytes, uint64(max(l.BlockSize, 0)), checksums)
	e.put(uint64(place.Ranks), uint64(place.Replicas), uint64(place.Parity.K), uint64(place.Parity.M), uint64(place.RangeBytes), uint64(place.Placement))
	e = append(e, seats...)
	for _, event := range l.History {
		e.put(uint64(event.Kind), uint64(event.Seat))
	}
	for _, extent := range l.Extents {
		e.put(extent.Offset, extent.Bytes)
	}
	return append(e, owned...)
}

func (l *Legacy) encodeSeats() []byte {
	var e encoder
	place := l.Layout
	for seat, arena := range l.Arenas {
		e.put(arena, uint64(place.Topology.Domain[seat]), uint64(place.Topology.Node[seat]))
	}
	e.put(uint64(len(place.Topology.Links)))
	for _, rates := range place.Topology.Links {
		e.put(uint64(len(rates)))
		for _, gbps := range rates {
			e.put(math.Float64bits(gbps))
		}
	}
	return e
}

func encodeOwned(owned Ownership) []byte {
	var e encoder
	e.put(uint64(owned.Ranks()))
	for _, runs := range owned.all() {
		e.put(uint64(len(runs)))
		for _, run := range runs {
			e.put(run.First, run.Count, run.Rows, run.Stride)
		}
	}
	return e
}

// A Scribe encodes one store's legacies. Nearly all of a record is about the seats
// and the owners, which a steady submit leaves as they were, so it keeps those parts.
type Scribe struct {
	layout               *layout.Layout // of seats, if no event had changed them
	owned                Ownership
	seats, owners, whole []byte
}

// Encode returns the encoded [Legacy] of v, which is valid until the next call.
// arenaOf gives the id of a process's arena, which must never change.
func (s *Scribe) Encode(v *Version, owned Ownership, arenaOf func(process int) uint64) []byte {
	l := Legacy{Record: v.Record, Origin: arenaOf(0)}
	if s.layout != v.layout || len(v.History) > 0 {
		l.Arenas = make([]uint64, len(v.Members))
		for seat, id := range v.Members {
			if id != Nobody {
				l.Arenas[seat] = arenaOf(id)
			}
		}
		if s.seats, s.layout = l.encodeSeats(), v.layout; len(v.History) > 0 {
			s.layout = nil
		}
	}
	if len(owned) == 0 || len(owned) != len(s.owned) || &owned[0] != &s.owned[0] {
		s.owned, s.owners = owned, encodeOwned(owned)
	}
	s.whole = l.assemble(s.whole[:0], s.seats, s.owners)
	return s.whole
}

var errMalformed = errors.New("its record is malformed")

// A decoder returns zeros once it has failed.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) upTo(limit uint64) uint64 {
	value, n := binary.Uvarint(d.rest)
	if d.err == nil && (n <= 0 || value > limit) {
		d.err = errMalformed
	}
	if d.err != nil {
		return 0
	}
	d.rest = d.rest[n:]
	return value
}

func (d *decoder) word() uint64 { return d.upTo(math.MaxUint64) }
func (d *decoder) small() int   { return int(d.upTo(math.MaxInt32)) }

// length is that of a list yet to come, so at most the bytes left.
func (d *decoder) length() int { return int(d.upTo(uint64(len(d.rest)))) }

func (d *decoder) heading() Heading {
	if format := d.word(); d.err == nil && format != legacyFormat {
		d.err = fmt.Errorf("its record has format %d, and this rmastore reads format %d", format, legacyFormat)
	}
	return Heading{Number: d.word(), ID: d.word(), Origin: d.word(), Moves: d.word(), Events: uint64(d.length()), Repairs: uint64(d.length())}
}

// HeadingOf reads the start of an encoded [Legacy].
func HeadingOf(record []byte) (Heading, error) {
	d := decoder{rest: record}
	heading := d.heading()
	return heading, d.err
}

// DecodeLegacy returns what was encoded, and the version that it describes, with
// Nobody at every seat.
func DecodeLegacy(record []byte) (*Legacy, *Version, error) {
	d := decoder{rest: record}
	h := d.heading()
	l := &Legacy{Origin: h.Origin}
	l.Number, l.ID, l.Moves = h.Number, h.ID, h.Moves
	l.Blocks, l.Bytes, l.StreamBytes = d.upTo(maxStreamBytes/indexBytes), d.upTo(maxStreamBytes), d.upTo(maxStreamBytes)
	l.BlockSize, l.Checksums = d.small(), d.upTo(1) == 1
	unit := max(l.BlockSize, 1)
	if l.BlockSize == 0 {
		l.BlockSize = VariableSize
	}
	l.Layout = layout.Config{
		Blocks: l.StreamBytes / uint64(unit), BlockSize: unit,
		Ranks: d.length(), Replicas: d.small(), Parity: layout.Parity{K: d.small(), M: d.small()},
		RangeBytes: d.small(), Placement: layout.Placement(d.small()),
	}
	l.decodeSeats(&d)
	for range h.Events {
		l.History = append(l.History, Event{eventKind(d.upTo(uint64(repaired))), int(d.upTo(uint64(max(l.Layout.Ranks, 1) - 1)))})
	}
	for range h.Repairs + 1 {
		l.Extents = append(l.Extents, Extent{d.upTo(maxStreamBytes), d.upTo(maxStreamBytes / uint64(max(l.Layout.Ranks, 1)))})
	}
	l.decodeOwned(&d)
	if d.err != nil {
		return nil, nil, d.err
	}
	if len(d.rest) > 0 || !l.consistent() {
		return nil, nil, errMalformed
	}
	v, err := NewVersion(l.Record, Nobody)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %s", errMalformed, err.Error()) // not ErrInvalid: the caller did no wrong
	}
	return l, v, nil
}

func (l *Legacy) decodeSeats(d *decoder) {
	t := &l.Layout.Topology
	for range l.Layout.Ranks {
		l.Members, l.Arenas = append(l.Members, Nobody), append(l.Arenas, d.word())
		t.Domain, t.Node = append(t.Domain, d.small()), append(t.Node, d.small())
	}
	t.Links = make([][]float64, d.length())
	for node := range t.Links {
		for range d.length() {
			t.Links[node] = append(t.Links[node], math.Float64frombits(d.word()))
		}
	}
}

func (l *Legacy) decodeOwned(d *decoder) {
	for range d.length() {
		var runs []Run
		for range d.length() {
			first := d.upTo(l.Blocks)
			run := Run{Range: Range{First: first, Count: d.upTo(l.Blocks - first)}, Rows: d.upTo(max(l.Blocks, 1)), Stride: d.upTo(l.Blocks)}
			if run.Rows == 0 || run.Rows > 1 && (run.Stride < max(run.Count, 1) || run.Rows-1 > (l.Blocks-run.End())/run.Stride) {
				d.err = cmp.Or(d.err, errMalformed)
			}
			runs = append(runs, run)
		}
		l.Owned.Add(runs...)
	}
}

// consistent checks what the layout does not.
func (l *Legacy) consistent() bool {
	repairs := 0
	for _, event := range l.History {
		if event.Kind == repaired {
			repairs++
		}
	}
	sized := l.Blocks == l.Layout.Blocks && l.StreamBytes%uint64(l.Layout.BlockSize) == 0
	if l.BlockSize == VariableSize {
		sized = l.StreamBytes == payloadOffset(l.Blocks)+l.Bytes
	}
	return sized && l.Layout.Ranks > 0 && repairs == l.Repairs()
}
