package ports

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// wordBytes is the unit of port_xmit_data and port_rcv_data, whatever the number of
// lanes. InfiniBand defines it as 4, but hfi1 answers with Omni-Path's 8-byte flits
// (pma_get_ib_portcounters_ext in Linux's hfi1/mad.c).
func (p Port) wordBytes() uint64 {
	if p.Driver == "hfi1" {
		return 8
	}
	return 4
}

// Refresh is how old a reading may be, or 0 if only a few milliseconds. Broadcom's
// firmware writes its counters once a second (update_period_ms in bnxt_re/main.c).
func (p Port) Refresh() time.Duration {
	if p.Driver == "bnxt_en" || p.Driver == "bnxt_re" {
		return time.Second
	}
	return 0
}

// A Count is a counter's value, if it has one.
type Count struct {
	Value uint64
	// Known is false for a counter that is missing, fails to read, reads
	// "N/A (no PMA)", or is 32 bits wide and has stuck at its maximum.
	Known bool
}

// Since returns the growth from an earlier reading. It is unknown if either
// reading is, or if the counter was reset in between.
func (c Count) Since(earlier Count) Count {
	if !c.Known || !earlier.Known || c.Value < earlier.Value {
		return Count{}
	}
	return Count{c.Value - earlier.Value, true}
}

// Traffic is what a port has carried, for every process on the node.
// Soft-RoCE counts packets only.
type Traffic struct {
	SentBytes, ReceivedBytes     Count
	SentPackets, ReceivedPackets Count
}

// Since returns the traffic between an earlier reading and t.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{
		SentBytes:       t.SentBytes.Since(earlier.SentBytes),
		ReceivedBytes:   t.ReceivedBytes.Since(earlier.ReceivedBytes),
		SentPackets:     t.SentPackets.Since(earlier.SentPackets),
		ReceivedPackets: t.ReceivedPackets.Since(earlier.ReceivedPackets),
	}
}

// Traffic reads the four traffic counters of a port that List returned. A driver
// that has counters_ext keeps only 32 bits in counters, which a busy link fills
// in seconds. EFA has no counters at all, nor has bnxt_re in older kernels: theirs
// are in hw_counters, and count bytes.
func (p Port) Traffic() Traffic {
	return Traffic{
		SentBytes:       p.first("counters_ext/port_xmit_data_64", "counters/port_xmit_data", "hw_counters/tx_bytes"),
		ReceivedBytes:   p.first("counters_ext/port_rcv_data_64", "counters/port_rcv_data", "hw_counters/rx_bytes"),
		SentPackets:     p.first("counters_ext/port_xmit_packets_64", "counters/port_xmit_packets", "hw_counters/tx_pkts", "hw_counters/sent_pkts"),
		ReceivedPackets: p.first("counters_ext/port_rcv_packets_64", "counters/port_rcv_packets", "hw_counters/rx_pkts", "hw_counters/rcvd_pkts"),
	}
}

// Unit returns the counter that Traffic takes received bytes from, and how many
// bytes it takes one count for.
func (p Port) Unit() (counter string, bytes uint64) {
	if !p.has("counters/port_rcv_data") && p.has("hw_counters/rx_bytes") {
		return "rx_bytes", 1
	}
	return "port_rcv_data", p.wordBytes()
}

// Counters reads every counter of a port that List returned, in the driver's
// own units, by names such as "counters/symbol_error" and
// "hw_counters/rx_read_requests".
func (p Port) Counters() map[string]Count {
	all := map[string]Count{}
	if p.dir == "" {
		return all
	}
	for _, group := range []string{"counters", "counters_ext", "hw_counters"} {
		entries, _ := os.ReadDir(filepath.Join(p.dir, group)) // drivers have any of them, or none
		for _, entry := range entries {
			// lifespan is a setting: how long the kernel caches the others.
			if name := group + "/" + entry.Name(); name != "hw_counters/lifespan" {
				all[name] = p.counter(name)
			}
		}
	}
	return all
}

// first reads the first of the counters that exists, with words as bytes. It does not
// fall back from one that is merely stuck, so that two readings are of the same counter.
func (p Port) first(names ...string) Count {
	for _, name := range names {
		if p.has(name) {
			c := p.counter(name)
			if strings.Contains(name, "_data") {
				c.Value *= p.wordBytes()
			}
			return c
		}
	}
	return Count{}
}

func (p Port) has(name string) bool {
	_, err := os.Stat(filepath.Join(p.dir, name))
	return err == nil
}

func (p Port) counter(name string) Count {
	value, err := strconv.ParseUint(p.attribute(name), 10, 64)
	if err != nil || value == math.MaxUint32 || value == math.MaxUint64 {
		return Count{}
	}
	return Count{value, true}
}
