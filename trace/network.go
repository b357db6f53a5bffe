package trace

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rmastore/rmastore/internal/base/ports"
	"github.com/rmastore/rmastore/internal/tracereport"
)

const (
	netDev = "/proc/self/net/dev" // unlike sysfs, always of our own network namespace
	// maxSamples bounds a link's history: at the limit every other sample goes,
	// and they come half as often.
	maxSamples = 2048
)

// A network samples the counters of the node's links, which needs no privilege,
// and holds the kernel hooks that look closer.
type network struct {
	start   time.Time
	mu      sync.Mutex // of what the links have counted
	links   []*sampledLink
	named   bool // the user chose the links, so idle ones are reported too
	roce    *roceWatch
	drivers *driverWatch

	stop     chan struct{}
	sampling sync.WaitGroup
}

type sampledLink struct {
	tracereport.Link
	port        *ports.Port // nil for a network device
	first, last ports.Traffic
}

func watchNetwork(log *logbook, start time.Time, sysfs string, only []string) (*network, error) {
	n := &network{start: start, named: len(only) > 0, stop: make(chan struct{})}
	adapters, err := ports.List(sysfs)
	if err != nil {
		log.missing("RDMA ports", err)
	}
	devices, err := net.Interfaces()
	if err != nil {
		log.missing("network devices", err)
	}
	var known []string
	chosen := func(names ...string) bool {
		known = append(known, names...)
		return !n.named || slices.ContainsFunc(names, func(name string) bool { return slices.Contains(only, name) })
	}

	var softRoCE []string // the network devices under Soft-RoCE adapters
	for _, port := range adapters {
		if chosen(port.Device, port.String()) {
			n.add(log, port.String(), "port counters in "+sysfs+"/class/infiniband", port.Gbps, &port)
			softRoCE = append(softRoCE, attribute(sysfs, "class/infiniband", port.Device, "parent"))
		}
	}
	var inspect []net.Interface
	for _, device := range devices {
		wanted := chosen(device.Name)
		if wanted {
			mbps, _ := strconv.ParseFloat(attribute(sysfs, "class/net", device.Name, "speed"), 64) // 0 or -1 if unknown
			n.add(log, device.Name, "device counters in /proc/net/dev", max(mbps, 0)/1000, nil)
		}
		// Looking at packets costs each a little, so it is not done unasked
		// where RoCE cannot be expected.
		if wanted && n.named || slices.Contains(softRoCE, device.Name) {
			inspect = append(inspect, device)
		}
	}
	for _, name := range only {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("no device is named %q; this node has %s", name, strings.Join(known, ", "))
		}
	}

	n.roce = watchRoCE(log, inspect, exists(sysfs, "module/rdma_rxe"))
	n.drivers = watchDrivers(log, sysfs)
	n.sample()
	n.sampling.Go(n.keepSampling)
	return n, nil
}

// attribute is empty where sysfs has no answer.
func attribute(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(path...))
	return strings.TrimSpace(string(text))
}

func exists(path ...string) bool {
	_, err := os.Stat(filepath.Join(path...))
	return err == nil
}

func (n *network) add(log *logbook, name, source string, gbps float64, port *ports.Port) {
	log.source(tracereport.NIC, source)
	l := &sampledLink{Link: tracereport.Link{Node: log.node, Name: name, Source: source, Gbps: gbps}, port: port}
	if port != nil {
		l.Refresh = port.Refresh()
	}
	n.links = append(n.links, l)
}

func (n *network) keepSampling() {
	interval, taken := pollInterval, 1
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for {
		select {
		case <-n.stop:
			return
		case <-tick.C:
		}
		n.sample()
		if taken++; taken > maxSamples {
			n.mu.Lock()
			for _, l := range n.links {
				l.Samples = everyOther(l.Samples)
			}
			n.mu.Unlock()
			interval, taken = 2*interval, taken/2
			tick.Reset(interval)
		}
	}
}

func everyOther(samples []tracereport.Sample) []tracereport.Sample {
	kept := samples[:0]
	for i := 0; i < len(samples); i += 2 {
		kept = append(kept, samples[i])
	}
	return kept
}

func (n *network) sample() {
	n.mu.Lock()
	defer n.mu.Unlock()
	devices := readNetDev()
	for _, l := range n.links {
		if l.port != nil {
			l.last = l.port.Traffic()
		} else {
			l.last = devices[l.Name]
		}
		if len(l.Samples) == 0 {
			l.first = l.last
		}
		grown := l.last.Since(l.first)
		sent, received := grown.SentBytes, grown.ReceivedBytes
		if !l.first.SentBytes.Known {
			sent, received = grown.SentPackets, grown.ReceivedPackets
		}
		if sent.Known && received.Known {
			l.Samples = append(l.Samples, tracereport.Sample{At: time.Since(n.start), Sent: sent.Value, Received: received.Value})
		}
	}
}

func readNetDev() map[string]ports.Traffic {
	text, _ := os.ReadFile(netDev) // then every count is unknown
	devices := map[string]ports.Traffic{}
	for line := range strings.Lines(string(text)) {
		name, rest, _ := strings.Cut(line, ":")
		if fields := strings.Fields(rest); len(fields) >= 10 {
			count := func(i int) ports.Count {
				value, err := strconv.ParseUint(fields[i], 10, 64)
				return ports.Count{Value: value, Known: err == nil}
			}
			devices[strings.TrimSpace(name)] = ports.Traffic{
				ReceivedBytes: count(0), ReceivedPackets: count(1), SentBytes: count(8), SentPackets: count(9),
			}
		}
	}
	return devices
}

func (n *network) finish(r *tracereport.Record) {
	// A slow counter has yet to show the job's last bytes.
	var lag time.Duration
	for _, l := range n.links {
		if l.port != nil && l.port.Active {
			lag = max(lag, l.Refresh)
		}
	}
	time.Sleep(lag)
	close(n.stop)
	n.sampling.Wait()
	n.sample()
	n.cut(r)
	n.roce.finish(r)
	n.drivers.finish(r)
}

// cut gives r the links' figures so far, at any time.
func (n *network) cut(r *tracereport.Record) {
	n.mu.Lock()
	defer n.mu.Unlock()
	figure := func(c ports.Count) *uint64 {
		if !c.Known {
			return nil
		}
		return &c.Value
	}
	for _, l := range n.links {
		link, grown := l.Link, l.last.Since(l.first)
		link.SentBytes, link.ReceivedBytes = figure(grown.SentBytes), figure(grown.ReceivedBytes)
		link.SentPackets, link.ReceivedPackets = figure(grown.SentPackets), figure(grown.ReceivedPackets)
		if link.Samples = slices.Clone(l.Samples); link.SentBytes == nil && l.first.SentBytes.Known {
			link.Samples = nil // they are in bytes, from a counter that then stuck
		}
		// An idle RDMA port is a finding; an idle network device is clutter.
		if n.named || l.port != nil && l.port.Active || grown.SentPackets.Value+grown.ReceivedPackets.Value > 0 {
			r.Links = append(r.Links, link)
		}
	}
}
