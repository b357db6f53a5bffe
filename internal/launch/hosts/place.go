package hosts

import "slices"

// Share gives the hosts that have no number of slots an even share of the ranks
// for which the others have no room, and at least one slot.
func Share(hosts []Host, ranks int) []Host {
	hosts = slices.Clone(hosts)
	open := 0
	for _, host := range hosts {
		if host.Slots == 0 {
			open++
		}
	}
	left := ranks - Slots(hosts)
	for i := range hosts {
		if hosts[i].Slots == 0 {
			hosts[i].Slots = max(1, (left+open-1)/open)
			left, open = left-hosts[i].Slots, open-1
		}
	}
	return hosts
}

// Place puts as many of ranks as fit on the hosts that are left, and returns
// the hosts in rank order, each with its ranks as its Slots.
//
// A host keeps the ranks that it had in the placement before, since it holds
// copies that only a rank there can serve. Spare hosts step into the places of
// lost ones, so that other ranks keep their numbers where the slots allow it.
func Place(left, before []Host, ranks int) []Host {
	count := map[string]int{}
	for _, host := range left {
		count[host.Name] = 0
	}
	for _, host := range before {
		if _, ok := count[host.Name]; ok {
			count[host.Name] = host.Slots
			ranks -= host.Slots
		}
	}
	var spares []Host
	for _, host := range left {
		if count[host.Name] == 0 && ranks > 0 {
			host.Slots = min(host.Slots, ranks)
			spares, ranks = append(spares, host), ranks-host.Slots
		}
	}
	for _, host := range left {
		more := min(host.Slots-count[host.Name], ranks)
		if count[host.Name] > 0 {
			count[host.Name], ranks = count[host.Name]+more, ranks-more
		}
	}

	var placed []Host
	for _, host := range before {
		if count[host.Name] > 0 {
			placed = append(placed, Host{host.Name, count[host.Name]})
		} else if len(spares) > 0 {
			placed, spares = append(placed, spares[0]), spares[1:]
		}
	}
	return append(placed, spares...)
}
