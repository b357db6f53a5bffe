package trace

import (
	"io"
	"time"

	"github.com/rmastore/rmastore/internal/jobtrace"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// Serve is one host's part of "rmastore run --trace", which starts it through the
// rmastore command and gives it pipe and spans. It traces the processes that in
// names, and reports to out until in ends. What they say is private to the two.
func Serve(in io.Reader, out io.Writer, pipe string, spans int, config Config) error {
	s, err := newSession(config, "Probes need CAP_BPF and CAP_PERFMON; without them the trace has only deaths, restarts, "+
		"links and the store's own phases. An administrator "+
		"can run \"setcap "+capabilities+" COPY\" on a copy of rmastore; then set RMASTORE_TRACER=COPY")
	if err != nil {
		return err
	}
	return jobtrace.Serve(in, out, served{s}, jobtrace.Options{Origin: time.Duration(s.origin), Pipe: pipe, Spans: spans})
}

// served is a session as a [jobtrace.Recording].
type served struct{ *session }

func (s served) Follow(pids ...int) { s.adopt(pids...) }

func (s served) Finish() tracereport.Record { return s.finish("").record }

func (s served) Cut() (r tracereport.Record, open int) {
	r = s.record("")
	s.network.cut(&r)
	r.Duration = time.Since(s.start)
	if s.job != nil {
		open = s.job.cut(&r)
	}
	s.log.fill(&r)
	return r, open
}
