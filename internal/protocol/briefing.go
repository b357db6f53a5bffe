package protocol

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// A briefing tells a promoted spare of one store.
type briefing struct {
	Versions []replica.Record
	Retired  replica.Record // only where it lies
	Turns    int
	Number   uint64
	Owners   replica.Ownership
}

// brief returns, on the promoted spares, the informant's account of the stores.
// It spreads among them by doubling, and no other rank hears of it.
func brief(c call, living fabric.Comm, present []int, r roster) ([]byte, error) {
	ids := append([]int{r.informant}, slices.Sorted(maps.Values(r.successor))...)
	me := slices.Index(ids, c.me)
	if me < 0 {
		return nil, nil
	}
	var text []byte
	if me == 0 {
		stores := make([]briefing, len(c.stores))
		for i, s := range c.stores {
			stores[i] = briefingOf(s)
		}
		text, _ = json.Marshal(stores) // numbers and lists only
	}
	pass := func(place int, send bool, data []byte) error {
		return fabric.Swap(c.wait, living, tagBriefing, []fabric.Message{{Data: data, Peer: slices.Index(present, ids[place]), Send: send}})
	}
	length := []int{len(text)}
	for told := 1; told < len(ids); told *= 2 {
		peer, send := me-told, me < told
		if send {
			peer = me + told
		}
		if me >= 2*told || peer >= len(ids) {
			continue
		}
		if err := pass(peer, send, bytesOf(length)); err != nil {
			return nil, err
		}
		if !send {
			text = make([]byte, length[0])
		}
		if err := pass(peer, send, text); err != nil {
			return nil, err
		}
	}
	return text, nil
}

func briefingOf(s *catalogue) briefing {
	b := briefing{Number: s.number, Turns: s.turns, Owners: s.owners}
	for _, v := range s.versions {
		b.Versions = append(b.Versions, v.Record)
	}
	if s.retired != nil {
		b.Retired = replica.Record{Extents: s.retired.Extents, Shelves: s.retired.Shelves}
	}
	return b
}

// learn gives a promoted spare the catalogues that the workers have.
func learn(g *group, text []byte) error {
	var stores []briefing
	if err := json.Unmarshal(text, &stores); err != nil {
		return fmt.Errorf("internal error: unreadable briefing: %w", err)
	}
	for i, b := range stores {
		if i == len(g.stores) {
			g.stores = append(g.stores, &catalogue{index: i})
		}
		s := g.stores[i]
		s.number, s.retired = b.Number, &replica.Version{Record: b.Retired}
		s.owners, s.turns = b.Owners, b.Turns
		for _, r := range b.Versions {
			v, err := replica.NewVersion(r, g.me)
			if err != nil {
				return err
			}
			s.versions = append(s.versions, v)
		}
	}
	return nil
}
