// Package interval says how often a checkpoint is saved.
package interval

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/base/typed"
)

// Every is a number of steps or a time. If both are zero, [Optimal] decides.
type Every struct {
	Steps int64
	Time  time.Duration
}

// Parse reads "10", which is steps, "30s", or "auto".
func Parse(text string) (Every, error) {
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "auto") {
		return Every{}, nil
	}
	if digits, err := typed.Integer(text); err == nil {
		if steps, err := strconv.ParseInt(digits, 10, 64); err == nil && steps > 0 {
			return Every{Steps: steps}, nil
		}
	} else if hasUnit := strings.Trim(text, "+-0123456789.,_ ") != ""; hasUnit {
		if length, err := typed.Duration(text); err == nil && length > 0 {
			return Every{Time: length}, nil
		}
	}
	return Every{}, fmt.Errorf("want a number of steps such as 10, a time such as 30s, or auto, not %q", text)
}

// Optimal is the time to compute between saves that loses least to saving and
// to redoing together. It is Young's interval, with Daly's correction for a
// cost that is not small beside the mean time between failures.
func Optimal(cost, mtbf time.Duration) time.Duration {
	c, m := cost.Seconds(), mtbf.Seconds()
	if c >= 2*m {
		return mtbf
	}
	shortfall := 1 - math.Sqrt(c/(2*m))/3
	return time.Duration(math.Sqrt(2*c*m) * shortfall * shortfall * float64(time.Second))
}
