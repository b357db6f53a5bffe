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
		rank, step := l.probeStart(key)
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

func (l *Layout) probeStart(key uint64) (rank, step uint64) {
	const salt = 0x9e3779b97f4a7c15 // mix leaves 0 where it is
	hash, ranks := mix(key+salt), uint64(l.ranks)
	step = mix(hash+salt) % ranks
	// This ends at ranks-1 at the latest, which is coprime to ranks.
	for !l.coprime(uint32(step)) {
		step++
	}
	return hash % ranks, step
}

func (l *Layout) coprime(step uint32) bool {
	for _, prime := range l.primes {
		if step%prime == 0 {
			return false
		}
	}
	return true
}

// primeFactors lists the distinct primes that divide n.
func primeFactors(n uint32) (primes []uint32) {
	for prime := uint32(2); prime <= n/prime; prime++ {
		if n%prime == 0 {
			primes = append(primes, prime)
		}
		for n%prime == 0 {
			n /= prime
		}
	}
	if n > 1 {
		primes = append(primes, n)
	}
	return primes
}
