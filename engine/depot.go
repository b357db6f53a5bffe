package engine

import (
	"cmp"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/fabric"
)

// depot is package resident's files as a [fabric.Depot].
type depot struct{ *resident.Depot }

func (machine) Depot(name fabric.DepotName) (fabric.Depot, error) {
	job := resident.Job{Dir: cmp.Or(name.Dir, resident.DefaultDir), Name: name.Job}
	files, err := resident.Open(job, name.Key, offheap.Release)
	if err != nil {
		return nil, err
	}
	return depot{files}, nil
}

func (d depot) Reserve(atLeast uint64) (fabric.Memory, error) {
	memory, err := reserveMost(atLeast, d.Depot.Reserve)
	return lasting{d.Depot, memory}, err
}

func (d depot) Write(e fabric.Entry) error {
	return d.Depot.Write(e.Store, e.Version, e.Committed, e.Record)
}

func (d depot) Orphans() ([]fabric.Orphan, error) {
	found, _, err := d.Depot.Orphans()
	orphans := make([]fabric.Orphan, len(found))
	for i, o := range found {
		orphans[i].ID = o.ID
		for _, e := range o.Entries {
			orphans[i].Entries = append(orphans[i].Entries, fabric.Entry(e))
		}
	}
	return orphans, err
}

// lasting is an arena that outlives the process.
type lasting struct {
	*resident.Depot
	memory []byte
}

func (m lasting) Bytes() []byte { return m.memory }
func (m lasting) Free()         { _ = m.Unmap() } // cannot fail: it is mapped
