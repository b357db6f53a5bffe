package protocol

import (
	"encoding/json"
	"fmt"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/recovery"
)

// A briefing tells a promoted spare of one store.
type briefing struct {
	Versions []replica.Record
	Retired  replica.Record // only where it lies
	Turns    int
	Number   uint64
	Owned    [][]Range
}

// brief returns, on every rank of living, the informant's account of the stores.
func brief(c call, living fabric.Comm, informant int) ([]byte, error) {
	var text []byte
	if living.Rank() == informant {
		stores := make([]briefing, len(c.stores))
		for i, s := range c.stores {
			stores[i] = briefingOf(s, len(c.processes))
		}
		text, _ = json.Marshal(stores) // numbers and lists only
	}
	all, err := living.Allgather(c.wait, text)
	if err != nil {
		return nil, err
	}
	return all[informant], nil
}

func briefingOf(s *catalogue, processes int) briefing {
	b := briefing{Number: s.number, Turns: s.turns, Owned: s.ownedByAll(processes)}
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
		s.turns = b.Turns
		if b.Owned != nil {
			s.owners = recovery.NewOwners(b.Owned)
		}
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
