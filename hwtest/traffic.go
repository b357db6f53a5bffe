package hwtest

import (
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/ports"
)

// counterDelay outlasts the kernel's cache of an adapter's counters.
const counterDelay = 50 * time.Millisecond

// A meter is what a reader's sockets and its node's ports received while it
// got a known number of bytes.
type meter struct {
	Pair     pair
	GotBytes uint64
	TCPBytes uint64
	Ports    []portMeter // the active ones
}

// A portMeter has what a port counted during the gets, and in as long a time without them.
type portMeter struct {
	Name       string
	Busy, Idle ports.Traffic
	Counter    string // of received bytes
	UnitBytes  uint64 // what one count of it was taken for
}

// checkTraffic finds the transport by where the bytes turn up, since MPI has no
// portable way to ask and its settings only say what it may choose from.
func (s *suite) checkTraffic() error {
	if s.alone(nameTransport, nameCounters) {
		return nil
	}
	var active []ports.Port
	delay := counterDelay
	p, reads := s.job.linkRounds()[0].readBy(s.comm.Rank())
	for _, port := range s.own.Ports {
		if reads && port.Active {
			active, delay = append(active, port), max(delay, port.Refresh()+counterDelay)
		}
	}
	// Between two meetings, every node's ports carry the same phase of the test.
	sample := func(failure error) (traffic []ports.Traffic, err error) {
		if err := s.meet(failure); err != nil {
			return nil, err
		}
		time.Sleep(delay)
		for _, port := range active {
			traffic = append(traffic, port.Traffic())
		}
		return traffic, s.meet(nil)
	}

	before, err := sample(nil)
	if err != nil {
		return err
	}
	m, sockets, start := meter{Pair: p}, tcpBytesReceived(), time.Now()
	for ; reads && err == nil && m.GotBytes < 2*burstBytes; m.GotBytes += burstBytes {
		err = s.burst(p.Holder)
	}
	took := time.Since(start)
	for socket, bytes := range tcpBytesReceived() {
		m.TCPBytes += bytes - min(bytes, sockets[socket])
	}
	after, err := sample(err)
	if err != nil {
		return err
	}
	if len(active) > 0 {
		time.Sleep(min(took, time.Second))
	}
	later, err := sample(nil)
	if err != nil {
		return err
	}
	for i, port := range active {
		counter, unit := port.Unit()
		m.Ports = append(m.Ports, portMeter{port.String(), after[i].Since(before[i]), later[i].Since(after[i]), counter, unit})
	}

	var mine []meter
	if reads {
		mine = append(mine, m)
	}
	meters, err := gather(s, nil, mine...)
	if err != nil {
		return err
	}
	s.note(s.setup.judgeTransport(s.job, meters), judgeCounters(s.job, meters))
	return nil
}

// tcpBytesReceived reads the kernel's count for each of this process's TCP sockets.
func tcpBytesReceived() map[int]uint64 {
	received := map[int]uint64{}
	files, _ := os.ReadDir("/proc/self/fd") // without /proc, TCP goes unrecognised
	for _, file := range files {
		fd, err := strconv.Atoi(file.Name())
		if err != nil {
			continue
		}
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			received[fd] = info.Bytes_received
		}
	}
	return received
}
