package trace

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// inOwnNetwork reruns the test in a new network namespace, and is true there.
func inOwnNetwork(t *testing.T) bool {
	const marker = "RMASTORE_TEST_NETNS"
	if os.Getenv(marker) != "" {
		start(t, command(t, "ip", "link", "set", "lo", "up"))()
		return true
	}
	cmd := command(t, self, "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.Stdout = append(os.Environ(), marker+"=1"), t.Output()
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	start(t, cmd)()
	return false
}

func TestRoCEPacketsByOpcodeAndQueuePair(t *testing.T) {
	needProbes(t)
	if !inOwnNetwork(t) {
		return
	}
	log := new(logbook)
	n := must(watchNetwork(log, time.Now(), t.TempDir(), []string{"lo"}))
	send := func(address string, opcode byte, queuePair, length uint32, size int) {
		packet := make([]byte, 64)
		packet[0] = opcode
		binary.BigEndian.PutUint32(packet[4:], 0x80000000|queuePair) // with a congestion bit
		binary.BigEndian.PutUint32(packet[24:], length)
		socket := must(net.ListenPacket("udp", address)) // it sends to itself, so that no ICMP follows
		must(socket.WriteTo(packet[:size], socket.LocalAddr()))
		must(0, socket.SetDeadline(time.Now().Add(10*time.Second)))
		_, _, err := socket.ReadFrom(packet)
		must(0, err)
		must(0, socket.Close())
	}
	send("127.0.0.1:4791", 0x0c, 17, 1<<20, 32)
	send("[::1]:4791", 0x0c, 17, 5, 32)
	send("127.0.0.1:4791", 0x10, 18, 99, 64)
	send("127.0.0.1:4791", 0x0c, 17, 99, 20) // cut short
	send("127.0.0.1:4792", 0x0c, 17, 99, 32) // not RoCE
	var r tracereport.Record
	n.finish(&r)

	var got []string
	for _, row := range r.RoCE {
		got = append(got, fmt.Sprint(row.Device, " ", row.Direction, " ", row.Opcode, " ", row.QueuePair, row.Packets, row.Bytes, row.ReadBytes))
	}
	want := []string{
		"lo received RC_READ_REQUEST 17 2 64 1048581", "lo received RC_READ_RESPONSE_ONLY 18 1 64 0",
		"lo sent RC_READ_REQUEST 17 2 64 1048581", "lo sent RC_READ_RESPONSE_ONLY 18 1 64 0",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q; notes %v", got, want, log.notes)
	}
	if len(r.Links) != 1 || *r.Links[0].SentPackets != 5 || *r.Links[0].ReceivedBytes < 180 {
		t.Errorf("links %+v", r.Links)
	}
}

func TestPortCountersAreSampled(t *testing.T) {
	sysfs := t.TempDir()
	set := func(files map[string]string) {
		for name, text := range files {
			path := filepath.Join(sysfs, "class/infiniband/dev0/ports", name)
			must(0, os.MkdirAll(filepath.Dir(path), 0o700))
			must(0, os.WriteFile(path+".new", []byte(text), 0o600))
			must(0, os.Rename(path+".new", path))
		}
	}
	set(map[string]string{
		"1/rate": "100 Gb/sec (4X EDR)", "1/counters/port_xmit_data": "1000", "1/counters/port_rcv_data": "7",
		"2/counters/port_xmit_data": "4294967000", "2/counters/port_rcv_data": "7",
		"3/hw_counters/sent_pkts": "1", "3/hw_counters/rcvd_pkts": "1",
	})
	n := must(watchNetwork(new(logbook), time.Now(), sysfs, []string{"dev0"}))
	set(map[string]string{"1/counters/port_xmit_data": "1250", "2/counters/port_xmit_data": "4294967295", "3/hw_counters/sent_pkts": "10"})
	var r tracereport.Record
	n.finish(&r)

	if len(r.Links) != 3 {
		t.Fatalf("links %+v", r.Links)
	}
	words, stuck, packets := r.Links[0], r.Links[1], r.Links[2]
	last := func(l tracereport.Link) uint64 { return l.Samples[len(l.Samples)-1].Sent }
	if *words.SentBytes != 1000 || last(words) != 1000 || words.Gbps != 100 || words.SentPackets != nil {
		t.Errorf("%+v", words)
	}
	if stuck.SentBytes != nil || stuck.Samples != nil || *stuck.ReceivedBytes != 0 {
		t.Errorf("a counter that stuck gave %+v", stuck)
	}
	if packets.SentBytes != nil || *packets.SentPackets != 9 || last(packets) != 9 {
		t.Errorf("a port that counts only packets gave %+v", packets)
	}
}
