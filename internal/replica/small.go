package replica

import (
	"context"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// getPlainly serves a small load that is one plain copy, where a batch would be a
// tenth of the cost. With checksums, it must be whole granules whose checksums are
// cached. It reports whether it has; all trouble is left to the usual path.
func (r Reader) getPlainly(ctx context.Context, get *recovery.Get, buf []byte) bool {
	site, v := r.Site, r.Version
	from, bytes := v.Members[get.Rank], uint64(len(buf))
	rank := site.Window.RankOf[from]
	if bytes > smallBytes || !site.Window.copiesFrom(rank) {
		return false
	}
	var (
		start   = get.Blocks.First * v.unit
		lo      = start - get.Range*v.rangeBytes
		sums    []byte
		copyOut fabric.CopyOut
	)
	if v.Checksums {
		if (lo|bytes)%granuleBytes != 0 {
			return false
		}
		if sums, copyOut = site.loader.cache.lookUp(v, get.Range, lo, bytes), site.loader.unload; sums == nil {
			return false
		}
	}
	batch := append(site.loader.accesses[:0], fabric.Access{Data: buf, Rank: rank, Offset: v.address(get.Copy) + lo})
	err := site.get(ctx, batch, copyOut)
	batch[0].Data = nil // so that the caller's buffer is not kept alive
	if err != nil || v.Checksums && (site.settle() != nil || !verify(buf, sums, start, v.ID)) {
		return false
	}
	site.credit(from, len(buf))
	return true
}
