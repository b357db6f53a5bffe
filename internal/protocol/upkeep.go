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
			n       need
		)
		err := convene(c, forRepair, nil, nil)
		if err == nil {
			repairs, n = planRepairs(c)
		}
		if err := provide(c, err, n); err != nil {
			return err
		}
		if len(repairs) == 0 {
			return resettle(c)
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

// planRepairs places each version's new copies.
func planRepairs(c call) (repairs []*replica.Repair, n need) {
	inUse := c.extents()
	for _, s := range c.stores {
		for _, v := range s.versions {
			if repair := s.reader(c.site, v).PlanRepair(inUse); repair != nil {
				inUse, repairs = append(inUse, repair.Annex), append(repairs, repair)
				n.mine, n.end = append(n.mine, repair.Targets()...), max(n.end, repair.Annex.End())
			}
		}
	}
	n.ample = c.site.Arena.RoundUp(n.end + n.end/2) // for the next death
	return repairs, n
}

// Scrub verifies and mends every copy of every kept version of all siblings.
func (s *Store) Scrub(ctx context.Context) (total replica.ScrubReport, err error) {
	err = s.g.collective(ctx, func(c call) error {
		err := convene(c, forScrub, nil, nil)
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
