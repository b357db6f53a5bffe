package ports

import (
	"fmt"
	"log"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// tree makes a sysfs in which, as in the real one, a device is a symbolic
// link. A name that ends in a slash exists but fails to read. "driver" names that.
func tree(t *testing.T, files map[string]string) []Port {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	sysfs := t.TempDir()
	device := filepath.Join(sysfs, "devices", "dev0")
	must(os.MkdirAll(filepath.Join(sysfs, "class/infiniband/portless"), 0o755))
	must(os.Symlink(device, filepath.Join(sysfs, "class/infiniband/dev0")))
	for name, text := range files {
		path := filepath.Join(device, "ports", name)
		if name == "driver" {
			must(os.MkdirAll(filepath.Join(device, "device"), 0o755))
			must(os.Symlink("../../bus/pci/drivers/"+text, filepath.Join(device, "device/driver")))
			continue
		}
		if strings.HasSuffix(name, "/") {
			must(os.MkdirAll(path, 0o755))
			continue
		}
		must(os.MkdirAll(filepath.Dir(path), 0o755))
		must(os.WriteFile(path, []byte(text+"\n"), 0o644))
	}
	list, err := List(sysfs)
	must(err)
	return list
}

func describe(list []Port) (lines []string) {
	for _, p := range list {
		lines = append(lines, fmt.Sprintf("%v %v %s %s %v", p, p.Active, p.State, p.LinkLayer, p.Gbps))
	}
	return lines
}

func TestWordsAreFourBytesOnAnyNumberOfLanes(t *testing.T) {
	files := map[string]string{"1/rate": "200 Gb/sec (4X HDR)", "2/rate": "25 Gb/sec (1X EDR)"}
	for _, port := range []string{"1/", "2/"} {
		for name, text := range map[string]string{
			"state": "4: ACTIVE", "link_layer": "InfiniBand",
			"counters/port_xmit_data": "5000000000", "counters/port_rcv_data": "300",
			"counters/port_xmit_packets": "20", "counters/port_rcv_packets": "10",
			"hw_counters/rx_read_requests": "6", "hw_counters/lifespan": "12",
		} {
			files[port+name] = text
		}
	}
	list := tree(t, files)
	if got, want := describe(list), []string{"dev0:1 true ACTIVE InfiniBand 200", "dev0:2 true ACTIVE InfiniBand 25"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
	for _, p := range list {
		if got, want := p.Traffic(), (Traffic{Count{20e9, true}, Count{1200, true}, Count{20, true}, Count{10, true}}); got != want {
			t.Errorf("%v: got %+v, want %+v", p, got, want)
		}
		if all := p.Counters(); len(all) != 5 || all["hw_counters/rx_read_requests"] != (Count{6, true}) {
			t.Errorf("%v: want every counter but lifespan, got %v", p, all)
		}
	}
}

func TestExtendedCountersComeFirst(t *testing.T) {
	p := tree(t, map[string]string{
		"1/counters/port_xmit_data": "4294967295", "1/counters_ext/port_xmit_data_64": "9000000000",
		"1/counters/port_rcv_data": "1", "1/counters_ext/port_rcv_data_64": "2",
		"1/counters/port_xmit_packets": "3", "1/counters_ext/port_xmit_packets_64": "4",
		"1/counters/port_rcv_packets": "5", "1/counters_ext/port_rcv_packets_64": "6",
	})[0]
	if got, want := p.Traffic(), (Traffic{Count{36e9, true}, Count{8, true}, Count{4, true}, Count{6, true}}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if all := p.Counters(); all["counters_ext/port_rcv_data_64"] != (Count{2, true}) {
		t.Errorf("got %v", all)
	}
}

func TestDrivers(t *testing.T) {
	words := map[string]string{"1/counters/port_xmit_data": "100", "1/counters/port_rcv_data": "10", "1/counters/port_rcv_packets": "1"}
	bytes := map[string]string{"1/hw_counters/tx_bytes": "100", "1/hw_counters/rx_bytes": "10", "1/hw_counters/rx_pkts": "1"}
	both := maps.Clone(words)
	maps.Copy(both, bytes)
	for _, c := range []struct {
		driver  string
		files   map[string]string
		counter string
		unit    uint64
		refresh time.Duration
	}{
		{"mlx5_core", words, "port_rcv_data", 4, 0},
		{"hfi1", words, "port_rcv_data", 8, 0},
		{"efa", bytes, "rx_bytes", 1, 0},
		{"bnxt_en", bytes, "rx_bytes", 1, time.Second},
		{"bnxt_en", both, "port_rcv_data", 4, time.Second},
	} {
		c.files["driver"] = c.driver
		p := tree(t, c.files)[0]
		want := Traffic{SentBytes: Count{100 * c.unit, true}, ReceivedBytes: Count{10 * c.unit, true}, ReceivedPackets: Count{1, true}}
		if counter, unit := p.Unit(); p.Traffic() != want || counter != c.counter || unit != c.unit || p.Refresh() != c.refresh {
			t.Errorf("%s: %+v from %s in units of %d, every %v", c.driver, p.Traffic(), counter, unit, p.Refresh())
		}
	}
}

func TestNoAdapters(t *testing.T) {
	if list, err := List(t.TempDir()); list != nil || err != nil {
		t.Errorf("got %v, %v", list, err)
	}
}

func TestOddPorts(t *testing.T) {
	got := describe(tree(t, map[string]string{
		"10/state": "1: DOWN", "10/rate/": "", "10/link_layer": "InfiniBand",
		"2/state": "4: ACTIVE", "2/rate": "2.5 Gb/sec (1X SDR)", "2/link_layer": "Ethernet",
		"README": "not a port",
	}))
	if want := []string{"dev0:2 true ACTIVE Ethernet 2.5", "dev0:10 false DOWN InfiniBand 0"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCounterQuirks(t *testing.T) {
	list := tree(t, map[string]string{
		"1/counters/port_xmit_data":    "N/A (no PMA)",
		"1/counters/port_rcv_data":     "4294967295",
		"1/counters/port_rcv_packets/": "",
		"2/hw_counters/sent_pkts":      "7",
		"2/hw_counters/rcvd_pkts":      "0",
		"3/counters/port_xmit_data":    "4294967296",
	})
	for i, want := range []Traffic{
		{},
		{SentPackets: Count{7, true}, ReceivedPackets: Count{0, true}},
		{SentBytes: Count{1 << 34, true}},
	} {
		if got := list[i].Traffic(); got != want {
			t.Errorf("%v: got %+v, want %+v", list[i], got, want)
		}
	}
}

func TestSince(t *testing.T) {
	before := Traffic{SentBytes: Count{8, true}, ReceivedBytes: Count{8, true}, SentPackets: Count{1, true}}
	after := Traffic{SentBytes: Count{20, true}, ReceivedBytes: Count{4, true}, ReceivedPackets: Count{1, true}}
	if got, want := after.Since(before), (Traffic{SentBytes: Count{12, true}}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func Example() {
	list, err := List("/sys")
	if err != nil {
		log.Fatal(err)
	}
	for _, p := range list {
		if sent := p.Traffic().SentBytes; p.Active && sent.Known {
			fmt.Printf("%v at %v Gb/s has sent %d bytes\n", p, p.Gbps, sent.Value)
		}
	}
}
