package hwtest

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
)

// The payload of a full packet, from the smallest InfiniBand MTU to Omni-Path's largest.
const (
	minPacketBytes = 256
	maxPacketBytes = 10240
)

// A load is the sum of what a node's ports received.
type load struct {
	bytes, packets         float64
	idleBytes, idlePackets float64
	countsBytes            bool     // every port does
	blind                  bool     // some port counts nothing
	carriers               []string // the ports that took part
	counter                string   // of the last of those, with its unit
	unitBytes              float64
}

func (m meter) load() load {
	l := load{countsBytes: len(m.Ports) > 0}
	for _, p := range m.Ports {
		bytes, packets := p.Busy.ReceivedBytes, p.Busy.ReceivedPackets
		l.blind = l.blind || !bytes.Known && !packets.Known
		// A port may show a tenth of the traffic, and count in units twice as large.
		if bytes.Value > m.GotBytes/20 || !bytes.Known && packets.Value > m.GotBytes/maxPacketBytes/10 {
			l.carriers, l.countsBytes = append(l.carriers, p.Name), l.countsBytes && bytes.Known
			l.bytes, l.packets = l.bytes+float64(bytes.Value), l.packets+float64(packets.Value)
			l.counter, l.unitBytes = p.Counter, float64(p.UnitBytes)
			l.idleBytes += float64(p.Idle.ReceivedBytes.Value)
			l.idlePackets += float64(p.Idle.ReceivedPackets.Value)
		}
	}
	return l
}

// noisy reports whether other traffic on the node could explain much of the count.
func (l load) noisy() bool {
	if l.countsBytes {
		return l.idleBytes > l.bytes/10
	}
	return l.idlePackets > l.packets/10
}

func (m meter) overTCP() bool { return m.TCPBytes > m.GotBytes/2 }

func (u setup) judgeTransport(j job, meters []meter) Finding {
	return overNodes(len(meters), func(i int) (string, Finding) {
		m := meters[i]
		return j.hosts[m.Pair.Reader], m.judgeTransport(u, j.crosses(m.Pair))
	})
}

func (m meter) judgeTransport(u setup, crosses bool) Finding {
	switch l := m.load(); {
	case m.overTCP() && crosses && len(m.Ports) > 0:
		return fail(nameTransport, "TCP, although "+m.Ports[0].Name+" is active", "").advised(u.adviseAdapter())
	case m.overTCP() && crosses && u.portless() != "":
		return fail(nameTransport, "TCP, although there is a "+u.portless()+" adapter", "").advised(u.adviseAdapter())
	case m.overTCP():
		return pass(nameTransport, "TCP: the bytes arrived through the reader's sockets")
	case len(l.carriers) > 0 && !l.noisy():
		return pass(nameTransport, "RDMA: the bytes arrived through "+strings.Join(l.carriers, ", "))
	case len(l.carriers) > 0:
		return unknown(nameTransport, "not TCP, but other traffic on the ports hides whether they carried the gets", "Run again on idle nodes.")
	case !crosses && !l.blind:
		return pass(nameTransport, "shared memory: neither a socket nor a port carried the bytes")
	}
	return unknown(nameTransport, "not TCP, and no port's counters show the gets",
		"Ask MPI which it chose. Open MPI: --mca osc_base_verbose 100; UCX: UCX_LOG_LEVEL=info.")
}

// portless names a fabric of this node that has no ports to read, if there is one.
func (u setup) portless() string {
	for _, fabric := range u.fabrics {
		if !hasPorts(fabric) {
			return string(fabric)
		}
	}
	return ""
}

func judgeCounters(j job, meters []meter) Finding {
	return overNodes(len(meters), func(i int) (string, Finding) {
		return j.hosts[meters[i].Pair.Reader], meters[i].judgeCounters()
	})
}

func (m meter) judgeCounters() Finding {
	const again = "Run again on idle nodes."
	l, got := m.load(), float64(m.GotBytes)
	switch {
	case len(m.Ports) == 0:
		return unknown(nameCounters, "no active RDMA port to calibrate", "Run on nodes that have one.")
	case len(l.carriers) == 0 && l.blind:
		return fail(nameCounters, "a port's counters are missing, unreadable or stuck at their maximum, so traces cannot show its load",
			"Reset stuck counters with perfquery -R. A virtual function may have none.")
	case len(l.carriers) == 0 || m.overTCP():
		return unknown(nameCounters, "the gets did not cross an RDMA port", "Run on two nodes or more, over the adapter.")
	case l.noisy():
		return unknown(nameCounters, "other traffic on the ports spoils the calibration", again)
	}

	var f Finding
	known := humanize.IBytes(m.GotBytes)
	if !l.countsBytes {
		size := got / l.packets
		f = pass(nameCounters, "the port counts packets only, and as many as "+known+" of gets need")
		if size < 0.8*minPacketBytes || size > maxPacketBytes {
			f = unknown(nameCounters, fmt.Sprintf("the port counts packets only, and %.0f do not fit %s of gets", l.packets, known), again)
		}
		f.Figures = map[string]float64{"bytes_per_packet": size}
		return f
	}
	// Headers are counted too, so a unit looks up to a quarter smaller than it is.
	unit := got / l.bytes * l.unitBytes
	about := func(bytes float64) bool { return unit > 0.75*bytes && unit < 1.05*bytes }
	counts := func(bytes float64) string {
		if bytes == 1 {
			return l.counter + " counts bytes"
		}
		return fmt.Sprintf("%s counts %g-byte words", l.counter, bytes)
	}
	assumed := fmt.Sprintf(", but traces assume %g", l.unitBytes)
	switch {
	case about(l.unitBytes):
		f = pass(nameCounters, counts(l.unitBytes)+", as traces assume; calibrated with "+known+" of gets")
	case about(2 * l.unitBytes):
		f = fail(nameCounters, counts(2*l.unitBytes)+assumed, "Double the bytes that rmastore trace shows for these ports.")
	case l.unitBytes > 1 && about(l.unitBytes/2):
		f = fail(nameCounters, counts(l.unitBytes/2)+assumed, "Halve the bytes that rmastore trace shows for these ports.")
	default:
		f = unknown(nameCounters, fmt.Sprintf("%s grew by one for every %.2f bytes, which is no known unit", l.counter, unit), again)
	}
	f.Figures = map[string]float64{"bytes_per_count": unit}
	return f
}

// overNodes makes one finding of several nodes' own: the worst of them, with
// the names of the nodes that it concerns unless all agree.
func overNodes(nodes int, judge func(i int) (name string, f Finding)) Finding {
	severity := map[Status]int{Pass: 0, Unknown: 1, Fail: 2}
	var (
		worst   Finding
		details []string
		names   map[string][]string
	)
	for i := range nodes {
		name, f := judge(i)
		if i == 0 || severity[f.Status] > severity[worst.Status] {
			worst, details, names = f, nil, map[string][]string{}
		}
		if f.Status == worst.Status {
			if names[f.Detail] == nil {
				details = append(details, f.Detail)
			}
			if !strings.Contains(worst.Fix, f.Fix) {
				worst.Fix += " " + f.Fix
			}
			names[f.Detail] = append(names[f.Detail], name)
		}
	}
	if len(names[worst.Detail]) < nodes {
		for i, detail := range details {
			details[i] = some(names[detail], ", ") + ": " + detail
		}
		worst.Detail = some(details, "; ")
	}
	return worst
}
