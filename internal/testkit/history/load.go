package history

import (
	"bytes"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/replica"
)

// loadAll loads every kept version whole, and reports whether the rank must recover.
func (r *rank) loadAll(unbounded, quietly bool) (trouble bool) {
	for store, s := range r.handles {
		for _, summary := range s.Versions() {
			trouble = r.load(store, summary.Number, []replica.Range{{Count: summary.Blocks}}, unbounded) || trouble
		}
	}
	return trouble && !quietly
}

func (r *rank) loadSome(op Op) (trouble bool) {
	versions := r.handles[op.Store].Versions()
	if len(versions) == 0 {
		if _, err := r.handles[op.Store].Sizes(background, nil); !errors.Is(err, fault.ErrNoVersion) {
			r.failf("an empty store has error %v", err)
		}
		return false
	}
	summary := versions[r.random.IntN(len(versions))]
	request := make([]replica.Range, r.random.IntN(4))
	for i := range request {
		if request[i] = randomRun(r.random, summary.Blocks); r.random.IntN(2) == 0 {
			request[i].Count = min(request[i].Count, 2)
		}
	}
	return r.load(op.Store, summary.Number, request, op.Unbounded)
}

// load reads blocks in one of the ways that there are, and checks every byte.
func (r *rank) load(store int, number uint64, request []replica.Range, unbounded bool) (trouble bool) {
	s, v := r.handles[store].At(number), r.versionAt(store, number)
	ctx, cancel := r.context(unbounded)
	defer cancel()
	var (
		got      bytes.Buffer
		err      error
		excused  = r.anySlow()
		rebuilt  = s.Stats().Rebuilt
		streamed = r.random.IntN(8) == 0
	)
	if r.Counts[Loads]++; streamed {
		err = s.Stream(ctx, &got, request)
	} else {
		err = s.Load(ctx, request, func(n uint64) ([]byte, error) {
			got = *bytes.NewBuffer(bytes.Repeat([]byte{0xaa}, int(n)))
			return got.Bytes(), nil
		})
	}
	if s.Stats().Rebuilt > rebuilt {
		r.Counts[Rebuilds]++
	}
	if r.Log != nil {
		r.p.Logf("== load %v of version %d of store %d: %v", request, v.summary.Number, store, err)
	}
	loss, lossy := isLoss(err)
	switch {
	case err == nil:
		loss = &replica.LostError{}
	case lossy:
		r.checkLoss(v, request, loss)
	case errors.Is(err, fault.ErrStalled) && (excused || r.anySlow()):
		return false
	case errors.Is(err, fault.ErrInterrupted) && r.givingUp:
		return true
	case r.unanswered(err):
		return true
	default:
		r.failf("a load of version %d of store %d: %v", v.summary.Number, store, err)
	}
	r.checkNoneOverlooked(v, request, loss)
	if !v.matches(got.Bytes(), request, loss.Ranges, streamed) {
		r.failf("WRONG BYTES in blocks %v of version %d of store %d, with %v lost", request, v.summary.Number, store, loss.Ranges)
	}
	return false
}

func (r *rank) anySlow() bool {
	return r.Emulated && slices.ContainsFunc(r.ranks, func(other *rank) bool { return other.slow })
}

// matches reports whether got is the requested blocks. A stream stops short of a
// loss, though it may have passed the same block before. Otherwise a lost block is zeros, or nothing if its size is lost too.
func (v *version) matches(got []byte, request, lost []replica.Range, streamed bool) bool {
	if len(lost) == 0 {
		for _, run := range request {
			var right bool
			if got, right = bytes.CutPrefix(got, v.bytes(run)); !right {
				return false
			}
		}
		return len(got) == 0
	}
	var want []byte
	for _, run := range request {
		for block := run.First; block < run.End(); block++ {
			one := replica.Range{First: block, Count: 1}
			if streamed || !ranges.Overlap(lost, one) {
				want = append(want, v.bytes(one)...)
			} else {
				want = append(want, make([]byte, len(v.bytes(one)))...)
			}
		}
	}
	if streamed {
		return bytes.HasPrefix(want, got)
	}
	if v.store.config.BlockSize == replica.VariableSize {
		got, want = bytes.ReplaceAll(got, []byte{0}, nil), bytes.ReplaceAll(want, []byte{0}, nil)
	}
	return bytes.Equal(got, want)
}

func (r *rank) checkLoss(v *version, request []replica.Range, loss *replica.LostError) {
	r.Counts[Losses]++
	if len(loss.Ranges) == 0 || !covers(ranges.Merge(slices.Clone(request)), loss.Ranges) || !covers(loss.Ranges, loss.Corrupt) {
		r.failf("asked for %v, and is told of the loss of %v, with %v corrupt", request, loss.Ranges, loss.Corrupt)
	}
	if len(loss.Corrupt) > 0 && !r.rotten {
		r.failf("blocks %v of version %d are reported corrupt", loss.Corrupt, v.summary.Number)
	}
	for _, run := range loss.Ranges {
		if !v.mayLose(run) {
			r.failf("blocks %v of version %d of store %d are reported lost, but some have a good copy", run, v.summary.Number, v.store.index)
		}
	}
}

// checkNoneOverlooked makes a loss list exact: it has all that went with the ranks
// that this one has recovered from.
func (r *rank) checkNoneOverlooked(v *version, request []replica.Range, loss *replica.LostError) {
	gone := func(_ *placement, other *rank) bool { return !slices.Contains(r.team.workers, other.id) }
	if v.unsure || v.store.config.SpillDir != "" || len(r.remaining(v.members)) == len(v.members) {
		return
	}
	for _, s := range v.spans {
		if s.doomed = false; !v.bare(s, gone) {
			continue
		}
		for _, run := range request {
			first, end := max(run.First, s.First), min(run.End(), s.End())
			if first < end && !covers(loss.Ranges, []replica.Range{{First: first, Count: end - first}}) {
				r.failf("blocks %v of version %d have gone with their holders, but only %v are reported lost", s.Range, v.summary.Number, loss.Ranges)
			}
		}
	}
}

// covers reports whether merged ranges include all of parts.
func covers(merged, parts []replica.Range) bool {
	return !slices.ContainsFunc(parts, func(part replica.Range) bool {
		return part.Count > 0 && !slices.ContainsFunc(merged, func(r replica.Range) bool { return r.First <= part.First && part.End() <= r.End() })
	})
}
