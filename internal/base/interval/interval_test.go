package interval

import (
	"math"
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]Every{
		"auto": {}, " Auto ": {}, "10": {Steps: 10}, "010": {Steps: 10}, "1,000": {Steps: 1000},
		"30s": {Time: 30 * time.Second}, "0.5s": {Time: time.Second / 2}, "10 min": {Time: 10 * time.Minute}, "1:30": {Time: 90 * time.Second},
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "0", "-3", "0s", "-1s", "0.5", "1,5", "often", "99999999999999999999"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q gives %v", text, got)
		}
	}
}

// With failures at random, an interval and its save take (e^((interval+cost)/mtbf) - 1) × mtbf on average.
func TestOptimalWastesLeast(t *testing.T) {
	const mtbf = 24 * time.Hour
	for _, cost := range []time.Duration{time.Millisecond, time.Second, 10 * time.Minute, 3 * time.Hour} {
		slowdown := func(interval time.Duration) float64 {
			return math.Expm1((interval+cost).Seconds()/mtbf.Seconds()) * mtbf.Seconds() / interval.Seconds()
		}
		best := Optimal(cost, mtbf)
		if slowdown(best) > min(slowdown(best*98/100), slowdown(best*102/100)) {
			t.Errorf("for a cost of %v, %v is more than 2%% off", cost, best)
		}
	}
	if got := Optimal(time.Hour, time.Minute); got != time.Minute {
		t.Errorf("a save that outlasts the time between failures is due after %v", got)
	}
}
