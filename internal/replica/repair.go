package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// A Repair rebuilds the copies of one version that have died. Every rank plans
// the same one. Each then prepares and pulls its part, and once all have, each
// applies it. Until then the version is unchanged.
type Repair struct {
	// Annex is where the new copies go that have no empty slot of the layout.
	Annex Extent

	reader Reader
	plan   *recovery.Repair
	pulls  []recovery.Pull // this rank's
}

// PlanRepair places the new copies outside the extents in use. It returns nil
// if there are none to make, and for an adopted version: see [Reader.Refill].
func (r Reader) PlanRepair(inUse []Extent) *Repair {
	v := r.Version
	if len(v.History) == 0 || v.Adopted() {
		return nil
	}
	plan := v.copies.PlanRepair()
	if plan.Copies == 0 {
		return nil
	}
	repair := &Repair{Annex: v.placeAnnex(r.Site.Arena, inUse, plan.AnnexSlots*v.slotBytes), reader: r, plan: plan}
	if v.seat >= 0 {
		repair.pulls = plan.Pulls(v.seat)
	}
	return repair
}

// placeAnnex prefers what is unused of the pages that the version has: the
// headroom after its slots, or the rest of an earlier annex's last page.
func (v *Version) placeAnnex(arena *Arena, inUse []Extent, bytes uint64) Extent {
	if bytes == 0 {
		return Extent{}
	}
	filled := append([]Extent{{Offset: v.Extents[0].Offset, Bytes: v.SlotsBytes()}}, v.Extents[1:]...)
	for _, pages := range arena.pagesOf(v.Extents) {
		annex, end := Extent{Offset: pages.First * arena.pageBytes, Bytes: bytes}, pages.End()*arena.pageBytes
		for _, e := range slices.SortedFunc(slices.Values(filled), byOffset) {
			if e.Bytes > 0 && e.Offset < annex.End() {
				annex.Offset = max(annex.Offset, e.End())
			}
		}
		if annex.End() <= end {
			return annex
		}
	}
	return Extent{Offset: arena.FirstFit(inUse, bytes).Offset, Bytes: bytes}
}

// Targets lists where this rank's new copies go. That memory must be committed
// before Pull.
func (r *Repair) Targets() []Extent {
	targets := make([]Extent, len(r.pulls))
	for i, pull := range r.pulls {
		targets[i] = Extent{Offset: r.target(pull), Bytes: r.reader.Version.slotBytes}
	}
	return targets
}

func (r *Repair) target(pull recovery.Pull) uint64 {
	v := r.reader.Version
	if pull.To.Annex == r.plan.Annex {
		return r.Annex.Offset + pull.To.Slot*v.slotBytes
	}
	return v.address(pull.To)
}

// Pull fetches this rank's new copies, each with its checksums, straight into
// their slots.
func (r *Repair) Pull(ctx context.Context) error {
	site, v := r.reader.Site, r.reader.Version
	if v.striped() {
		return r.rebuild(ctx)
	}
	for pulls := range slices.Chunk(r.pulls, int(min(max(batchBytes/v.slotBytes, 1), batchPieces))) {
		batch := make([]fabric.Access, len(pulls))
		for i, pull := range pulls {
			batch[i] = fabric.Access{Data: v.slot(site.Arena, r.target(pull)), Rank: site.Window.RankOf[v.Members[pull.From.Rank]], Offset: v.address(pull.From)}
		}
		if err := site.get(ctx, batch, nil); err != nil {
			_ = site.excuse(err) // so that the next recovery replaces a window that has failed
			return err
		}
		for i, pull := range pulls {
			site.Peers[v.Members[pull.From.Rank]].Bytes += v.bytesOf(pull.Range)
			site.Traffic.Repaired += v.bytesOf(pull.Range)
			if v.intact(pull.Range, batch[i].Data) {
				continue
			}
			if _, err := r.reader.mend(ctx, v, pull.Range, batch[i].Data); err != nil {
				return err
			}
		}
	}
	return nil
}

// rebuild is Pull with parity.
func (r *Repair) rebuild(ctx context.Context) error {
	site, v := r.reader.Site, r.reader.Version
	for _, pull := range r.pulls {
		slot := v.slot(site.Arena, r.target(pull))
		err := r.reader.remakeAll(ctx, v, pull.Range, slot)
		if loss, lost := errors.AsType[*LostError](err); lost && len(loss.Corrupt) == 0 {
			err = fmt.Errorf("a holder died during the repair: %w", fault.ErrRankFailed)
		} else if lost { // then save the other granules
			_, err = r.reader.mend(ctx, v, pull.Range, slot)
		}
		if err != nil {
			return err
		}
		site.Traffic.Repaired += v.bytesOf(pull.Range)
	}
	return nil
}

// Apply makes the new copies part of the version.
func (r *Repair) Apply() {
	v := r.reader.Version
	v.copies.Apply(r.plan)
	v.Extents = append(v.Extents, r.Annex)
	v.History = append(v.History, Event{Kind: repaired})
}
