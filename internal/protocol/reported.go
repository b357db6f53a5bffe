package protocol

import (
	"errors"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// reported is the detector where the fabric reports deaths, as ULFM does.
type reported struct{}

func (reported) alarm(c call) bool {
	revoke(c.user, c.control)
	return true
}

func (d reported) recover(c call, lost []fabric.WorldRank) (Change, error) {
	if len(lost) > 0 {
		w, stop := newWatch(c, lost)
		defer stop()
		c.watch = w
	}
	// The program's collectives go first, to free the ranks that the pending submit needs.
	revoke(c.user)
	if p := c.pending; p != nil {
		if err := c.watch.outwait(c, p.advance); err != nil {
			return Change{}, err
		}
	}
	if err := settle(c); err != nil {
		return Change{}, err
	}
	revoke(c.control)
	if _, err := c.assemble(0); err != nil {
		return Change{}, err
	}
	return d.muster(c, lost)
}

// muster calls the spares in and regroups, once the workers have assembled.
func (d reported) muster(c call, lost []fabric.WorldRank) (Change, error) {
	revoke(c.user, c.control, c.all)
	if len(c.spares) > 0 {
		if _, err := c.agree(c.all, 0); err != nil {
			return Change{}, err
		}
	}
	return d.shrinkUntilStable(c, lost)
}

func (reported) shrinkUntilStable(c call, lost []fabric.WorldRank) (Change, error) {
	// No context ends a Shrink. The agreement before may have counted a rank that
	// has given up waiting since, and this one counts only those that are here now.
	if _, err := c.agree(c.all, 0); err != nil {
		return Change{}, err
	}
	for living := c.all; ; {
		var err error
		living, err = living.Shrink()
		if err != nil {
			return Change{}, err
		}
		change, err := regroup(c, living, lost)
		if !errors.Is(err, fault.ErrRankFailed) || c.ended != nil {
			return change, err
		}
	}
}

// A revocation wakes a spare as well as a summons does, so it asks the others
// what is meant.
func (d reported) answer(c call, _ summons) (Change, error) {
	if closing, err := answerClose(c); closing || err != nil {
		return Change{}, err
	}
	return d.shrinkUntilStable(c, nil)
}

func (reported) desert(c call) error { return closeTogether(c) }
