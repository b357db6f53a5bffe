package engine

import (
	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/fabric"
)

// depot is package resident's files as a [fabric.Depot].
type depot struct{ *resident.Depot }

func (machine) Depot(name fabric.DepotName) (fabric.Depot, error) {
	job := resident.Job{Dir: name.Dir, Name: name.Job}
	files, err := resident.Open(job, name.Key, offheap.Release)
	if err != nil {
		return nil, err
	}
	return depot{files}, nil
}

func (d depot) Reserve(atLeast uint64) (fabric.Memory, error) {
	memory, err := reserveMost(atLeast, d.Depot.Reserve)
	if err != nil {
		return nil, err
	}
	return lasting{d.Depot, memory, offheap.Vouch(memory)}, nil
}

func (d depot) Write(e fabric.Entry) error {
	return d.Depot.Write(e.Store, e.Version, e.Committed, e.Record)
}

func (d depot) Orphans(known []uint64) ([]fabric.Orphan, int, error) {
	found, living, err := d.Depot.Orphans(known...)
	orphans := make([]fabric.Orphan, len(found))
	for i, o := range found {
		orphans[i].ID = o.ID
		for _, e := range o.Entries {
			orphans[i].Entries = append(orphans[i].Entries, fabric.Entry(e))
		}
	}
	return orphans, living, err
}

// lasting is an arena that outlives the process.
type lasting struct {
	*resident.Depot
	memory  []byte
	unvouch func()
}

func (m lasting) Bytes() []byte { return m.memory }

func (m lasting) Commit(offset, bytes uint64) error {
	if err := offheap.CheckAvailable(bytes); err != nil {
		return err
	}
	return m.Depot.Commit(offset, bytes)
}

func (m lasting) Free() {
	m.unvouch()
	_ = m.Unmap() // cannot fail: it is mapped
}
