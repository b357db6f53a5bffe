package agent

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestAClockIsWithinItsStatedError(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		var (
			b     bounds
			start = time.Unix(1e9, 0)
			skew  = time.Duration(random.Int64N(int64(1000 * time.Hour)))
			rate  = 1 + (random.Float64()-0.5)*160e-6
			delay = func() time.Duration { return 50*time.Microsecond + time.Duration(random.ExpFloat64()*2e6) }
			read  = func(at time.Time) time.Duration { return skew + time.Duration(float64(at.Sub(start))*rate) }
			clock Clock
		)
		for second := range 3600 {
			if second == 1800 {
				skew -= time.Minute // the host was suspended
			}
			asked := start.Add(time.Duration(second) * time.Second)
			seen := asked.Add(delay())
			answered := seen.Add(delay())
			b.add(asked, answered, read(seen))
			now := answered.Add(900 * time.Millisecond)
			clock = b.clock(now)
			if off := clock.Zero.Add(read(now)).Sub(now).Abs(); off > clock.Error {
				t.Fatalf("seed %d: after %d s the clock is off by %v, and claims %v", seed, second, off, clock.Error)
			}
		}
		if clock.Error > 3*time.Millisecond {
			t.Errorf("seed %d: the error has grown to %v", seed, clock.Error)
		}
	}
}
