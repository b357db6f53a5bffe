package protocol

import "github.com/rmastore/rmastore/internal/replica"

// StripeHolders is [replica.Version.StripeHolders] in world ranks.
func (s *Store) StripeHolders(block uint64) (holders []int, own int, err error) {
	err = s.Read(func(r replica.Reader) error {
		holders, own = r.Version.StripeHolders(block)
		for i, id := range holders {
			if id != replica.Nobody {
				holders[i] = int(s.g.processes[id].world)
			}
		}
		return nil
	})
	return holders, own, err
}
