package phase

import (
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// pipe is nil unless a tracer listens there.
var pipe = openPipe(os.Getenv(PipeVariable), os.Getenv("RMASTORE_ATTEMPT"))

type writer struct {
	fd   int
	who  Mark
	lost atomic.Uint32
}

func openPipe(variable, attempt string) *writer {
	rank, path, _ := strings.Cut(variable, " ")
	var stat unix.Stat_t
	if path == "" || unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFIFO {
		return nil
	}
	// Whatever becomes of the tracer, a write then neither waits nor raises SIGPIPE.
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	w := &writer{fd: fd, who: Mark{PID: int32(os.Getpid()), Rank: -1}}
	if n, err := strconv.ParseInt(rank, 10, 32); err == nil {
		w.who.Rank = int32(n)
	}
	n, _ := strconv.ParseInt(attempt, 10, 32) // without one, this is the first
	w.who.Attempt = int32(n)
	return w
}

func (w *writer) mark(p Phase, end bool) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every system has this clock
	m := w.who
	m.At, m.Thread, m.Lost, m.Phase, m.End = time.Duration(now.Nano()), int32(unix.Gettid()), w.lost.Load(), p, end
	encoded := m.encode()
	if _, err := unix.Write(w.fd, encoded[:]); err != nil {
		w.lost.Add(1)
	}
}
