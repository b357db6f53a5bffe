package forecast

import (
	"slices"

	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// The cost model's figures are typical published ones, not measurements of ours.
const (
	firstGetSeconds = 2e-6   // one small RDMA read
	nextGetSeconds  = 0.4e-6 // each further one in the pipeline
)

// Fabric is a kind of network link.
type Fabric struct {
	Key, Name      string
	BytesPerSecond float64
}

// Fabrics are the links for which times are modelled.
var Fabrics = []Fabric{
	{"hdr100", "InfiniBand HDR100", 11.2e9},
	{"opa100", "Omni-Path 100", 12.4e9},
	{"hdr200", "InfiniBand HDR200, NDR200", 24.6e9},
}

// Traffic sums up the gets of all ranks in one step of a recovery.
type Traffic struct {
	Bytes uint64 `json:"bytes"`
	// NetworkBytes leaves out what is read within a node.
	NetworkBytes uint64 `json:"network_bytes"`
	// BusiestLinkBytes is the most that one node sends, or receives.
	BusiestLinkBytes uint64 `json:"busiest_link_bytes"`
	// LinkRatio is BusiestLinkBytes over an even share of NetworkBytes among
	// the nodes that have a survivor. It is 1 if there are no such bytes.
	LinkRatio float64 `json:"busiest_link_ratio"`
	// BottleneckMessages and BottleneckBytes are the most that one rank gets
	// from other ranks, or serves to them.
	BottleneckMessages uint64 `json:"bottleneck_messages"`
	BottleneckBytes    uint64 `json:"bottleneck_bytes"`
	// ModelledMillis is by Fabric.Key. It counts the latency of the
	// bottleneck messages and the busiest link's time on the wire, no more.
	ModelledMillis map[string]float64 `json:"modelled_ms"`
}

// duplex counts in both directions, each of which has the full capacity.
type duplex struct{ out, in []uint64 }

func newDuplex(n int) duplex { return duplex{make([]uint64, n), make([]uint64, n)} }

func (d duplex) add(from, to int, n uint64) {
	d.out[from] += n
	d.in[to] += n
}

func (d duplex) most() uint64 { return max(slices.Max(d.out), slices.Max(d.in)) }

// meter adds gets up into a Traffic.
type meter struct {
	layout                     *layout.Layout
	links, rankBytes, rankGets duplex
	total, network             uint64

	plan    recovery.Plan // scratch
	sources []recovery.Source
}

func newMeter(l *layout.Layout, nodes int) *meter {
	return &meter{layout: l, links: newDuplex(nodes), rankBytes: newDuplex(l.Ranks()), rankGets: newDuplex(l.Ranks())}
}

func (m *meter) get(holder, reader int, blocks uint64) {
	bytes := blocks * uint64(m.layout.BlockSize())
	m.total += bytes
	if holder == reader {
		return
	}
	m.rankBytes.add(holder, reader, bytes)
	m.rankGets.add(holder, reader, 1)
	if from, to := m.layout.Node(holder), m.layout.Node(reader); from != to {
		m.links.add(from, to, bytes)
		m.network += bytes
	}
}

// load counts the gets of one rank's load. Blocks with no holder take one from each
// of K ranges in their stripe, of the same part.
func (m *meter) load(copies *recovery.Copies, reader int, want []layout.Range) {
	l := m.layout
	copies.Plan(&m.plan, reader, want)
	for _, get := range m.plan.Gets {
		m.get(get.Rank, reader, get.Blocks.Count)
	}
	for _, blocks := range m.plan.Rebuilds {
		var need int
		m.sources, need = copies.Sources(m.sources[:0], blocks.First/l.RangeBlocks(), reader)
		for _, source := range m.sources[:need] {
			count := blocks.Count
			if source.Range == l.Ranges()-1 { // which may end sooner
				has := l.Span(source.Range).Count
				count = min(count, has-min(has, blocks.First%l.RangeBlocks()))
			}
			if count > 0 {
				m.get(source.Rank, reader, count)
			}
		}
	}
}

func (m *meter) traffic(liveNodes int) Traffic {
	t := Traffic{
		Bytes: m.total, NetworkBytes: m.network, BusiestLinkBytes: m.links.most(), LinkRatio: 1,
		BottleneckMessages: m.rankGets.most(), BottleneckBytes: m.rankBytes.most(),
		ModelledMillis: map[string]float64{},
	}
	if t.NetworkBytes > 0 {
		t.LinkRatio = float64(t.BusiestLinkBytes) * float64(liveNodes) / float64(t.NetworkBytes)
	}
	latency := 0.0
	if t.BottleneckMessages > 0 {
		latency = firstGetSeconds + float64(t.BottleneckMessages-1)*nextGetSeconds
	}
	for _, f := range Fabrics {
		t.ModelledMillis[f.Key] = 1e3 * (latency + float64(t.BusiestLinkBytes)/f.BytesPerSecond)
	}
	return t
}
