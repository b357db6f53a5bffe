package trace

import (
	"time"

	"github.com/rmastore/rmastore/internal/base/probing"
	"github.com/rmastore/rmastore/internal/jobtrace"
	"github.com/rmastore/rmastore/internal/tracereport"
)

func init() { jobtrace.Record = recordHost }

// recordHost begins one host's part of "rmastore run --trace".
func recordHost(noCompletion bool) (jobtrace.Recording, time.Duration, error) {
	s, err := newSession(Config{NoCompletion: noCompletion}, "Probes need CAP_BPF and CAP_PERFMON; without them the trace has only deaths, restarts, "+
		"links and the store's own phases. An administrator "+
		"can run \"setcap "+probing.Grant+" COPY\" on a copy of rmastore; then set "+probing.TracerVariable+"=COPY")
	if err != nil {
		return nil, 0, err
	}
	return served{s}, time.Duration(s.origin), nil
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
