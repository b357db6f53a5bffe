package layout

import "iter"

// Probe returns the order in which ranks are asked to take a rebuilt copy of
// whatever key stands for. The sequence visits every rank exactly once, differs
// from key to key, and costs constant time a step and no table.
//
// It is double hashing with a step coprime to the number of ranks.
func (l *Layout) Probe(key uint64) iter.Seq[int] {
	return func(yield func(int) bool) {
		ranks := uint64(l.ranks)
		rank, step := probeStart(key, ranks)
		for range ranks {
			if !yield(int(rank)) {
				return
			}
			if rank += step; rank >= ranks {
				rank -= ranks
			}
		}
	}
}

func probeStart(key, ranks uint64) (rank, step uint64) {
	const salt = 0x9e3779b97f4a7c15 // mix leaves 0 where it is
	hash := mix(key + salt)
	step = mix(hash+salt) % ranks
	// This ends at ranks-1 at the latest, which is coprime to ranks.
	for gcd(step, ranks) != 1 {
		step++
	}
	return hash % ranks, step
}

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
