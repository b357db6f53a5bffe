package history

import (
	"context"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
)

func (r *rank) restore(ctx context.Context, store int, allowed []error) (trouble bool) {
	model := r.stores[store]
	if model.config.SpillDir == "" || r.newestVersion(store) != nil {
		allowed = append(allowed, fault.ErrInvalid)
	}
	var due *version
	for _, v := range model.spills {
		if v.onDisk() && (due == nil || v.summary.Number > due.summary.Number) {
			due = v
		}
	}
	restored, err := r.handles[store].Restore(ctx)
	if due == nil || !errors.Is(err, fault.ErrNoVersion) {
		allowed = append(allowed, fault.ErrNoVersion)
	}
	if err == nil {
		r.restoring = true
		v := r.newestVersion(store)
		r.restoring = false
		if restored.Number != v.summary.Number || !slices.Contains(model.spills, v) || due != nil && v.summary.Number < due.summary.Number {
			r.failf("has restored version %d", restored.Number)
		}
		if v.job != r.job {
			r.Counts[Restores]++
			v.summary, v.flushed, v.placement = restored.Summary, true, placement{job: r.job}
		}
	}
	if trouble = r.outcome(err, allowed...); err == nil {
		r.audit()
	}
	return trouble
}
