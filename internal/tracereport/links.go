package tracereport

import "time"

// A LinkSummary is a link and its busiest interval, in its busier direction.
type LinkSummary struct {
	Link
	PeakBytesPerSecond *float64 `json:"peak_bytes_per_second"`
	PeakLoad           *float64 `json:"peak_load"` // as a share of the link's rate
}

// minInterval keeps a short last interval from posing as a peak: adapters update
// their counters only every few milliseconds.
const minInterval = 20 * time.Millisecond

// A step is a link's traffic a second between two samples.
type step struct {
	start, end     time.Duration
	sent, received float64
}

// steps returns the link's history. Counters that are refreshed seldom show
// traffic up to one refresh late, so their steps span two, and are taken to have
// begun one earlier: the rate may then be too low, but never too high.
func (l *Link) steps() []step {
	var steps []step
	for from, i := 0, 1; i < len(l.Samples); i++ {
		a, b := l.Samples[from], l.Samples[i]
		if b.At-a.At < 2*l.Refresh && i+1 < len(l.Samples) {
			continue
		}
		seconds := max(b.At-a.At+l.Refresh, minInterval).Seconds()
		rate := func(before, after uint64) float64 { return max(float64(after)-float64(before), 0) / seconds }
		steps, from = append(steps, step{a.At, b.At, rate(a.Sent, b.Sent), rate(a.Received, b.Received)}), i
	}
	return steps
}

// load returns a rate in bytes a second as a share of the link's, which must be known.
func (l *Link) load(rate float64) float64 { return rate * 8 / (l.Gbps * 1e9) }

func summarizeLink(l Link) LinkSummary {
	s := LinkSummary{Link: l}
	s.Samples = nil
	if l.SentBytes == nil || len(l.Samples) < 2 {
		return s
	}
	peak := 0.0
	for _, step := range l.steps() {
		peak = max(peak, step.sent, step.received)
	}
	s.PeakBytesPerSecond = &peak
	if l.Gbps > 0 {
		s.PeakLoad = new(l.load(peak))
	}
	return s
}
