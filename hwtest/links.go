package hwtest

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/rma"
)

const (
	// Each figure of a link takes about this long, or else the fewest samples.
	sampleTime             = 100 * time.Millisecond
	minSamples, maxSamples = 3, 1000

	// A link is slow at this share of a good link's bandwidth, or this multiple
	// of its latency, which leaves room for more switches on the way.
	slowBandwidth = 0.5
	slowLatency   = 4
	// slowForPort is the share of the ports' rate that even one stream should reach.
	slowForPort = 0.1
)

// A link is the speed of gets between a pair.
type link struct {
	Pair           pair
	Latency        time.Duration // the median 8-byte get
	BytesPerSecond float64       // the best burst
}

func (s *suite) checkLinks() error {
	if s.alone(nameLinks) {
		return nil
	}
	rounds := s.job.linkRounds()
	best := map[pair]link{}
	var links []link
	// Slow pairs get a second try, without the others' traffic beside them.
	for range 2 {
		for _, r := range rounds {
			timed, err := s.timeRound(r)
			if err != nil {
				return err
			}
			for _, l := range timed {
				if old, again := best[l.Pair]; again {
					l = link{l.Pair, min(l.Latency, old.Latency), max(l.BytesPerSecond, old.BytesPerSecond)}
				}
				best[l.Pair] = l
			}
		}
		links = links[:0]
		for _, p := range slices.Concat(s.job.linkRounds()...) {
			links = append(links, best[p])
		}
		good := goodLink(links)
		for i, r := range rounds {
			rounds[i] = slices.DeleteFunc(r, func(p pair) bool { return !best[p].slowerThan(good) })
		}
	}
	s.note(judgeLinks(s.job, links, slowestNodeGbps(s.nodes)))
	return nil
}

func (s *suite) timeRound(r round) ([]link, error) {
	p, reads := r.readBy(s.comm.Rank())
	// The two figures are taken apart, so that no small get queues behind a burst.
	var small, large []time.Duration
	var err error
	if reads {
		small, err = sample(func() error { return s.window.Get(forever, rma.Access{Data: s.landing[:8], Rank: p.Holder}) })
	}
	if err := s.meet(err); err != nil {
		return nil, err
	}
	if !reads {
		return gather[link](s, nil)
	}
	if large, err = sample(func() error { return s.burst(p.Holder) }); err != nil {
		return gather[link](s, err)
	}
	return gather(s, nil, link{p, small[len(small)/2], burstBytes / large[0].Seconds()})
}

// sample returns the sorted durations of repeated calls.
func sample(call func() error) (times []time.Duration, err error) {
	for start := time.Now(); len(times) < maxSamples; {
		began := time.Now()
		if err := call(); err != nil {
			return nil, err
		}
		times = append(times, max(time.Since(began), 1))
		if spent := time.Since(start); spent > 10*sampleTime || spent > sampleTime && len(times) >= minSamples {
			break
		}
	}
	slices.Sort(times)
	return times, nil
}

// goodLink returns the better quartile of each figure. The median would not do:
// one bad node of three is in most of the pairs.
func goodLink(links []link) link {
	links = slices.Clone(links)
	slices.SortFunc(links, func(a, b link) int { return cmp.Compare(a.Latency, b.Latency) })
	latency := links[len(links)/4].Latency
	slices.SortFunc(links, func(a, b link) int { return cmp.Compare(b.BytesPerSecond, a.BytesPerSecond) })
	return link{Latency: latency, BytesPerSecond: links[len(links)/4].BytesPerSecond}
}

func (l link) slowerThan(good link) bool {
	return l.BytesPerSecond < slowBandwidth*good.BytesPerSecond || l.Latency > slowLatency*good.Latency
}

func (l link) microseconds() float64 { return float64(l.Latency) / float64(time.Microsecond) }

func (l link) String() string {
	return fmt.Sprintf("%.1f µs and %s/s", l.microseconds(), humanize.Bytes(uint64(l.BytesPerSecond)))
}

// slowestNodeGbps is the rate that every node has a port for, or 0.
func slowestNodeGbps(nodes []node) float64 {
	rates := make([]float64, len(nodes))
	for i, n := range nodes {
		for _, p := range n.Ports {
			if p.Active {
				rates[i] = max(rates[i], p.Gbps)
			}
		}
	}
	return slices.Min(rates)
}

func judgeLinks(j job, links []link, portGbps float64) Finding {
	good := goodLink(links)
	slow := slices.DeleteFunc(slices.Clone(links), func(l link) bool { return !l.slowerThan(good) })
	slices.SortStableFunc(slow, func(a, b link) int { return cmp.Compare(a.BytesPerSecond, b.BytesPerSecond) })
	var listed []string
	for _, l := range slow {
		listed = append(listed, fmt.Sprintf("%s, %v", j.describe(l.Pair), l))
	}

	var f Finding
	switch {
	case len(j.nodes) == 1:
		f = unknown(nameLinks, fmt.Sprintf("%v within the one node; there are no links to compare", good), "Run on three nodes or more.")
	case len(slow) > 0:
		fix := "Check the cables and switch ports on these paths, and what else runs on their nodes."
		if suspects := slowNodes(j, links, good); len(suspects) > 0 {
			fix = "Every path into or out of " + some(suspects, ", ") + " is slow: check cable, port rate, PCIe slot and other load there, or leave it out."
		}
		f = fail(nameLinks, fmt.Sprintf("%d of %d paths are slow beside the usual %v: %s", len(slow), len(links), good, some(listed, "; ")), fix)
	case good.BytesPerSecond*8 < slowForPort*portGbps*1e9:
		f = fail(nameLinks, fmt.Sprintf("%v between nodes is under a tenth of the ports' %g Gb/s", good, portGbps),
			"See whether the transport is RDMA, and give each rank a core of its own.")
	case len(j.nodes) == 2:
		f = unknown(nameLinks, fmt.Sprintf("%v between the two nodes; there is no other link to compare", good), "Run on three nodes or more.")
	default:
		f = pass(nameLinks, fmt.Sprintf("%v between nodes; none of %d paths is slow beside the others", good, len(links)))
	}
	f.Figures = map[string]float64{
		"pairs": float64(len(links)), "slow_pairs": float64(len(slow)),
		"latency_us": good.microseconds(), "bytes_per_second": good.BytesPerSecond,
	}
	for _, l := range links {
		if j.crosses(l.Pair) {
			path := j.hosts[l.Pair.Holder] + ">" + j.hosts[l.Pair.Reader]
			f.Figures["latency_us:"+path], f.Figures["bytes_per_second:"+path] = l.microseconds(), l.BytesPerSecond
		}
	}
	return f
}

// slowNodes names the nodes that are slow with all of several partners, as
// readers or as holders.
func slowNodes(j job, links []link, good link) (names []string) {
	type end struct {
		rank  int
		reads bool
	}
	all, slow := map[end]int{}, map[end]int{}
	for _, l := range links {
		for _, e := range []end{{l.Pair.Reader, true}, {l.Pair.Holder, false}} {
			if all[e]++; l.slowerThan(good) {
				slow[e]++
			}
		}
	}
	always := func(e end) bool { return all[e] > 1 && slow[e] == all[e] }
	for _, rank := range j.leaders() {
		if always(end{rank, true}) || always(end{rank, false}) {
			names = append(names, j.hosts[rank])
		}
	}
	return names
}
