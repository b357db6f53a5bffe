package trace

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestCountsEqualTheStoresOwn(t *testing.T) {
	needProbes(t)
	mpitest.NeedSurvival(t)
	program := mpitest.Build(t, "./trace/testdata/store")
	for _, transport := range []string{"shm", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Setenv("RMASTORE_TRANSPORT", transport)
			var output bytes.Buffer
			cmd := mpiJob(t, 4, program, "recover")
			cmd.Stdout = &output
			_, s := record(t, cmd, Config{})

			var calls, size, direct uint64
			for line := range strings.Lines(output.String()) {
				var rankCalls, rankBytes, rankDirect uint64
				must(fmt.Sscan(line, &rankCalls, &rankBytes, &rankDirect))
				calls, size, direct = calls+rankCalls, size+rankBytes, direct+rankDirect
			}
			if s.MPI.GetCalls != calls || s.MPI.GetBytes != size || s.MPI.ReadBytes != direct || size+direct < 1<<20 {
				t.Errorf("traced %+v; the store counts %d gets of %d bytes, and %d read directly", s.MPI.Totals, calls, size, direct)
			}
			timed := map[string]int{}
			for _, p := range s.Phases {
				timed[p.Name] = p.Timed
			}
			if want := "map[load:3 open:4 recover:3 repair:3 submit:4]"; fmt.Sprint(timed) != want {
				t.Errorf("phases %v, want %s", timed, want)
			}
			if len(s.MPI.Ranks) != 4 || s.MPI.Ranks[1].Signal != "SIGKILL" || s.MPI.Ranks[2].Signal != "" {
				t.Errorf("ranks %+v", s.MPI.Ranks)
			}
		})
	}
}

// BenchmarkStoreOverhead is BenchmarkOverhead for the store's own load of
// 16 MiB, all from another rank, in pieces of 256 KiB where it verifies them.
// RMASTORE_FORCE_GETS=1 shows gets where the store would read directly.
func BenchmarkStoreOverhead(b *testing.B) {
	needProbes(b)
	program := mpitest.Build(b, "./trace/testdata/store")
	for _, c := range []struct {
		mode   string
		config Config
	}{{"unverified", Config{}}, {"verified", Config{}}, {"verified", Config{NoCompletion: true}}} {
		b.Run(fmt.Sprintf("%s/timed=%v", c.mode, !c.config.NoCompletion), func(b *testing.B) {
			job := func() *exec.Cmd { return mpiJob(b, 2, program, c.mode, filepath.Join(b.TempDir(), "finished")) }
			compare(b, job(), job(), c.config)
		})
	}
}
