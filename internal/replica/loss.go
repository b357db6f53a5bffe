package replica

import (
	"errors"
	"fmt"
	"strings"

	"github.com/rmastore/rmastore/internal/base/ranges"
)

// LostError lists what has no good copy. See engine.LostError.
type LostError struct {
	Ranges  []Range
	Corrupt []Range
}

func (e *LostError) Error() string {
	const shown = 8
	var names []string
	for _, r := range e.Ranges[:min(len(e.Ranges), shown)] {
		names = append(names, r.String())
	}
	if len(e.Ranges) > shown {
		names = append(names, fmt.Sprintf("and %d more ranges", len(e.Ranges)-shown))
	}
	what := "no copy is left"
	if len(e.Corrupt) > 0 {
		what = "no copy that passes its checksum is left"
	}
	if len(e.Ranges) == 0 {
		return what
	}
	return fmt.Sprintf("%s of %d blocks: %s", what, ranges.Count(e.Ranges), strings.Join(names, " "))
}

// absorb adds err's lists to e if it is a loss, and otherwise returns it.
func (e *LostError) absorb(err error) error {
	loss, isLoss := errors.AsType[*LostError](err)
	if !isLoss {
		return err
	}
	e.Ranges, e.Corrupt = append(e.Ranges, loss.Ranges...), append(e.Corrupt, loss.Corrupt...)
	return nil
}

// blame lists block in e if any of the stream bytes that it needs are in lost.
func (e *LostError) blame(block uint64, needs Range, lost *LostError) bool {
	if !ranges.Overlap(lost.Ranges, needs) {
		return false
	}
	e.Ranges = append(e.Ranges, Range{First: block, Count: 1})
	if ranges.Overlap(lost.Corrupt, needs) {
		e.Corrupt = append(e.Corrupt, Range{First: block, Count: 1})
	}
	return true
}

// orNil returns e, tidied, or nil if it lists nothing.
func (e *LostError) orNil() error {
	if len(e.Ranges) == 0 {
		return nil
	}
	return &LostError{Ranges: ranges.Merge(e.Ranges), Corrupt: ranges.Merge(e.Corrupt)}
}
