package replica

// StripeHolders returns the process that holds each range of a unit's stripe, or
// Nobody, and which of those ranges has the unit. Places past the end of the data
// are left out. The version must have parity.
func (v *Version) StripeHolders(unit uint64) (processes []int, own int) {
	stripe, own := v.layout.Stripe(unit / v.layout.RangeBlocks())
	for place := range v.Parity.K + v.Parity.M {
		id, exists := v.layout.InStripe(stripe, place)
		if !exists {
			continue
		}
		process := Nobody
		if held := v.copies.Holders(nil, id); len(held) > 0 {
			process = v.Members[held[0].Rank]
		}
		processes = append(processes, process)
	}
	return processes, own
}
