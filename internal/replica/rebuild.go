package replica

import (
	"cmp"
	"slices"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// rebuildBytes is how much of a range is rebuilt at a time.
func (v *Version) rebuildBytes() uint64 {
	const inAll = 2 << 20
	return min(pieceBytes, inAll/uint64(v.Width()+1)/granuleBytes*granuleBytes)
}

// prepare takes the memory for rebuilding v now, since the first rebuild is the one
// after a death.
func (s *Site) prepare(v *Version) {
	if !v.striped() {
		return
	}
	b := &s.loader.inputs
	if bytes := inputBytes(v.Width(), min(v.rangeBytes, v.rebuildBytes())); uint64(len(b.memory)) < bytes {
		b.reset(bytes)
		clear(b.take(bytes))
	}
}

// inputBytes is the memory for rebuilding so many bytes in a stripe of that width.
func inputBytes(width int, bytes uint64) uint64 {
	return uint64(width+1) * (bytes + 2*sumsBytes(bytes))
}

// A rebuild computes what a search lacks from the same granules of the other
// ranges in its stripe.
type rebuild struct {
	fetcher // a copy, or every load's would be on the heap
	*search
	start, end uint64 // in each range
	place      int    // of the one to rebuild
	need       int    // how many others that takes
	zeros, out shard
}

// An input is a range that a rebuild has read, or is about to.
type input struct {
	recovery.Source
	shard
	checks []byte // if it is parity
	memory []byte // of those three, in the order of a slot
	blamed bool
}

// fromStripe rebuilds all that it can of what s lacks.
func (f *fetcher) fromStripe(s *search) error {
	v := f.v
	sources, need := v.copies.Sources(f.sources[:0], s.id, v.seat)
	if f.sources = sources; len(s.missing) == 0 || len(sources) < need {
		return nil
	}
	base := s.id * v.rangeBytes
	r := rebuild{fetcher: *f, search: s, need: need}
	_, r.place = v.layout.Stripe(s.id)
	r.start, r.end = wholeGranules(s.missing[0].First-base, s.missing[len(s.missing)-1].End()-base, v.stripeBytes(s.id))
	bytes := r.end - r.start
	f.inputs.reset(inputBytes(v.Width(), bytes))
	inputs := make([]input, len(sources))
	for i, source := range sources {
		inputs[i] = f.newInput(source, bytes)
	}
	if r.out = f.inputs.shard(v, bytes); need < v.Parity.K {
		r.zeros = f.inputs.shard(v, bytes)
		r.zeros.pad(0)
	}

	// As a rule the first few are good, and then only the result needs verifying.
	r.stalledLast(inputs)
	read := 0
	if ok, err := r.readAll(inputs[:need]); err != nil {
		return err
	} else if ok {
		if err := r.allAtOnce(inputs[:need]); err != nil || len(s.missing) == 0 {
			return err
		}
		read = need
	}
	r.stalledLast(inputs[read:])
	return r.oneByOne(inputs[:read], inputs[read:])
}

func (f *fetcher) newInput(source recovery.Source, bytes uint64) input {
	in, memory := input{Source: source}, f.inputs.rest
	if in.data = f.inputs.take(bytes); f.v.Checksums {
		if f.v.isParity(source.Range) {
			in.checks = f.inputs.take(sumsBytes(bytes))
		}
		in.sums = f.inputs.take(sumsBytes(bytes))
	}
	in.memory = memory[:len(memory)-len(f.inputs.rest)]
	return in
}

func (r *rebuild) stalledLast(inputs []input) {
	slices.SortStableFunc(inputs, func(a, b input) int { return cmp.Compare(r.cost(a.Copy), r.cost(b.Copy)) })
}

// readAll fetches inputs in one batch, and reports whether all holders answered.
func (r *rebuild) readAll(inputs []input) (bool, error) {
	v, site := r.v, r.site
	batch := make([]fabric.Access, 0, 3*len(inputs))
	for _, in := range inputs {
		from, address := v.Members[in.Rank], v.address(in.Copy)
		get := func(dst []byte, offset uint64) {
			if from == site.Me {
				copy(dst, site.Arena.memory[address+offset:])
			} else if len(dst) > 0 {
				batch = append(batch, fabric.Access{Data: dst, Rank: site.Window.RankOf[from], Offset: address + offset})
			}
		}
		bytes := v.bytesWithin(in.Range, r.start, r.end)
		if bytes == v.rangeBytes {
			get(in.memory, 0)
			continue
		}
		in.pad(bytes)
		switch get(in.data[:bytes], r.start); {
		case !v.Checksums:
		case v.isParity(in.Range):
			get(in.checks, v.sumsAt(r.start))
			get(in.sums, v.codedAt(r.start))
		default:
			get(in.sums[:sumsBytes(bytes)], v.sumsAt(r.start))
		}
	}
	if len(batch) > 0 {
		if err := site.get(r.ctx, batch, nil); err != nil {
			return false, r.noteFailure(site, err)
		}
	}
	for _, in := range inputs {
		peer := &site.Peers[v.Members[in.Rank]]
		peer.Bytes, peer.stalled = peer.Bytes+v.bytesWithin(in.Range, r.start, r.end), false
	}
	return true, nil
}

// compute solves the bytes from lo to hi of the shards, into out.
func (r *rebuild) compute(inputs []input, lo, hi uint64, out shard) error {
	stripe := make([]shard, r.v.layout.Width())
	for place := r.need; place < r.v.Parity.K; place++ {
		stripe[place] = r.zeros.part(lo, hi)
	}
	for _, in := range inputs {
		_, place := r.v.layout.Stripe(in.Range)
		stripe[place] = in.part(lo, hi)
	}
	stripe[r.place] = out.part(lo, hi)
	return r.v.solve(stripe, 1<<r.place)
}

// granuleOf returns where the granule of some missing bytes is in the shards.
func (r *rebuild) granuleOf(m Range) (lo, hi uint64) {
	first := m.First - r.id*r.v.rangeBytes - r.start
	return wholeGranules(first, first+m.Count, r.end-r.start)
}

// accept delivers missing bytes from out, if their granule passes its checksum.
func (r *rebuild) accept(m Range, out shard) bool {
	lo, hi := r.granuleOf(m)
	if !r.good(r.id, lo, hi, out, nil) {
		return false
	}
	if dst, src := r.dst[m.First-r.offset:][:m.Count], out.data[m.First-r.id*r.v.rangeBytes-r.start:]; &dst[0] != &src[0] {
		copy(dst, src)
	}
	r.site.Traffic.Rebuilt += m.Count
	return true
}

// good verifies the bytes from lo to hi of a range's shard.
func (r *rebuild) good(id, lo, hi uint64, s shard, checks []byte) bool {
	v := r.v
	switch {
	case !v.Checksums:
		return true
	case v.isParity(id):
		return v.sealed(id, r.start+lo, s.part(lo, hi), checks[sumsBytes(lo):])
	}
	bytes := v.bytesWithin(id, r.start+lo, r.start+hi)
	return verify(s.data[lo:][:bytes], s.sums[sumsBytes(lo):], id*v.rangeBytes+r.start+lo, v.ID)
}

func (r *rebuild) allAtOnce(inputs []input) error {
	out := r.out
	if r.untouched && r.offset == r.id*r.v.rangeBytes+r.start && len(r.dst) == len(out.data) {
		out.data = r.dst
	}
	if err := r.compute(inputs, 0, r.end-r.start, out); err != nil {
		return err
	}
	r.strike(func(m Range) bool { return r.accept(m, out) })
	return nil
}

// oneByOne reads further inputs until each missing granule has enough that are good.
func (r *rebuild) oneByOne(read, rest []input) error {
	read = slices.Clip(read)
	for {
		var err error
		r.strike(func(m Range) bool {
			lo, hi := r.granuleOf(m)
			chosen := r.choose(read, lo, hi)
			if len(chosen) < r.need || err != nil {
				return false
			}
			err = r.compute(chosen, lo, hi, r.out)
			return err == nil && r.accept(m, r.out)
		})
		if err != nil || len(r.missing) == 0 || len(rest) == 0 {
			return err
		}
		if ok, err := r.readAll(rest[:1]); err != nil {
			return err
		} else if ok {
			read = append(read, rest[0])
		}
		rest = rest[1:]
	}
}

// choose returns as many inputs as are needed whose bytes from lo to hi are good,
// or fewer.
func (r *rebuild) choose(inputs []input, lo, hi uint64) (chosen []input) {
	if len(inputs) < r.need {
		return nil
	}
	for i := 0; i < len(inputs) && len(chosen) < r.need; i++ {
		if in := &inputs[i]; r.good(in.Range, lo, hi, in.shard, in.checks) {
			chosen = append(chosen, *in)
		} else if !in.blamed {
			in.blamed, r.corrupt = true, true
			r.site.Peers[r.v.Members[in.Rank]].CorruptReads++
		}
	}
	return chosen
}
