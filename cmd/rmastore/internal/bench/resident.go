package bench

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/rma"
)

// residentStore is the store with its copies in files that would outlive the job.
const residentStore Method = "resident"

// Resident is the store's times with resident copies.
type Resident struct {
	MedianMS map[Op]float64 `json:"median_ms"`
	// Ratio is the time with resident copies divided by the time without.
	Ratio map[Op]float64 `json:"ratio"`
}

// residentConfig returns the settings of a store with resident copies, once it
// has seen one work. Otherwise it returns nil, and notes why.
func (r *run) residentConfig() (*engine.Config, error) {
	if !r.wants(partResident) {
		return nil, nil
	}
	if resident.FromEnvironment().Name != "" {
		r.note("Every store here has resident copies, since %s is set, so their cost was not measured.", resident.JobVariable)
		return nil, nil
	}
	id := []uint64{rand.Uint64()} // another bench may share the nodes
	if err := rma.Broadcast(untimed, r.comm, 0, id); err != nil {
		return nil, err
	}
	config := r.config()
	config.Resident, config.ResidentDir = fmt.Sprintf("bench-%016x", id[0]), r.ResidentDir
	store, trouble := engine.Open(r.comm, config)
	if trouble == nil {
		if trouble = r.submit(store); trouble == nil {
			trouble = r.submit(store) // a steady store holds two versions
		}
		if err := store.Close(); err != nil {
			return nil, errors.Join(trouble, err)
		}
	}
	if trouble != nil {
		r.note("Resident copies were not measured: %v.", trouble)
		return nil, nil
	}
	return &config, nil
}

func (c *Resident) writeText(w io.Writer) {
	var ratios []string
	for _, op := range allOps {
		if ratio, ok := c.Ratio[op]; ok {
			ratios = append(ratios, fmt.Sprintf("%s %.2f", op, ratio))
		}
	}
	fmt.Fprintf(w, "With resident copies, divided by the time without: %s.\n", strings.Join(ratios, ", "))
}
