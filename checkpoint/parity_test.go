package checkpoint_test

import (
	"testing"

	. "github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
)

// Rank 0's variable reaches all ranks and the static input, and outlasts a restart on too few.
func parity(t *testing.T, s *series) {
	const size = 1 << 20
	onFirst := func(replicas, parity string) {
		if s.world.Rank() == 0 {
			t.Setenv("RMASTORE_REPLICAS", replicas)
			t.Setenv("RMASTORE_PARITY", parity)
		}
	}
	defer onFirst("", "")
	for _, bad := range []struct{ replicas, parity, why string }{{"2", "2+1", "takes the place of copies"}, {"", "2+2", "needs 4 ranks"}, {"", "4,2", "want K+M"}} {
		onFirst(bad.replicas, bad.parity)
		_, err := Open(t.Context(), s.world, Options{})
		refused(t, err, engine.ErrInvalid, bad.why)
	}

	whole := noise(ranks*size, "input")
	s.options.Store.Replicas = 3
	onFirst("", " 2 + 1 ")
	s.job(ranks, func(c *Checkpoint, rank int) {
		c.Protect("input", Bytes(whole[rank*size:][:size]).Part(rank*size).Static())
		s.leave(c)
		// With three copies a rank would send its input twice.
		if v, sent := c.Store().Versions()[0], c.Store().Stats().SentBytes; v.Parity != (engine.Parity{K: 2, M: 1}) || sent >= 2*size {
			t.Errorf("sent %d bytes for %+v", sent, v)
		}
	})
	s.options.Store.Replicas, s.options.Store.Parity = 0, engine.Parity{K: 2, M: 1}
	for _, replicas := range []string{"", "1"} {
		onFirst(replicas, "")
		s.job(2, func(c *Checkpoint, rank int) {
			half := make([]byte, len(whole)/2)
			c.Protect("input", Bytes(half).Part(rank*len(half)).Static())
			must(t, c.Step(t.Context()))
			same(t, "the input", half, whole[rank*len(half):][:len(half)])
			s.leave(c)
			if v := c.Store().Versions()[0]; v.Replicas != 2-len(replicas) || v.Parity.K != 0 {
				t.Errorf("on two ranks with RMASTORE_REPLICAS=%s: %+v", replicas, v)
			}
		})
	}
}
