package protocol

import (
	"context"

	"github.com/rmastore/rmastore/internal/replica"
)

// Repair rebuilds the copies that died, in every kept version of all siblings.
func (s *Store) Repair(ctx context.Context) error {
	return s.g.collective(ctx, func(c call) error {
		defer c.trim()
		var (
			repairs []*replica.Repair
			end     uint64
		)
		_, err := meet(c, forRepair, nil, nil, nil)
		if err == nil {
			repairs, end, err = prepareRepairs(c)
		}
		if err := c.vote(err); err != nil {
			return err
		}
		if len(repairs) == 0 {
			return resettle(c)
		}
		if err := c.windows.widen(c, end); err != nil {
			return err
		}
		for i := 0; i < len(repairs) && err == nil; i++ {
			err = repairs[i].Pull(c.ctx)
		}
		if err == nil {
			err = c.site.Publish()
		}
		if err := c.vote(err); err != nil {
			return err
		}
		for _, repair := range repairs {
			repair.Apply()
		}
		c.estate.update()
		return resettle(c)
	})
}

// prepareRepairs places each version's new copies and gets this rank's memory
// for them. end is how far into the arena they reach.
func prepareRepairs(c call) (repairs []*replica.Repair, end uint64, err error) {
	inUse := c.extents()
	for _, s := range c.stores {
		for _, v := range s.versions {
			if repair := s.reader(c.site, v).PlanRepair(inUse); repair != nil {
				inUse, repairs, end = append(inUse, repair.Annex), append(repairs, repair), max(end, repair.Annex.End())
			}
		}
	}
	err = c.windows.provide(replica.Extent{Offset: end})
	for i := 0; i < len(repairs) && err == nil; i++ {
		err = repairs[i].Prepare()
	}
	return repairs, end, err
}

// Scrub verifies and mends every copy of every kept version of all siblings.
func (s *Store) Scrub(ctx context.Context) (total replica.ScrubReport, err error) {
	err = s.g.collective(ctx, func(c call) error {
		_, err := meet(c, forScrub, nil, nil, nil)
		if err := c.vote(err); err != nil {
			return err
		}
		mine, err := scrub(c)
		// Holders stay in the vote, and so in MPI, until all have mended.
		if err := c.vote(err); err != nil {
			return err
		}
		all, err := meetWith(c, forScrub, nil, nil, mine)
		for _, r := range all {
			total.Checked, total.Mended, total.Corrupt = total.Checked+r.Checked, total.Mended+r.Mended, total.Corrupt+r.Corrupt
		}
		return c.vote(err)
	})
	if err != nil {
		return replica.ScrubReport{}, err
	}
	return total, nil
}

func scrub(c call) (report replica.ScrubReport, err error) {
	for _, s := range c.stores {
		for _, v := range s.versions {
			if err := s.reader(c.site, v).Scrub(c.ctx, s.retired, &report); err != nil {
				return report, err
			}
		}
	}
	return report, c.site.Publish()
}
