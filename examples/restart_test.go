package examples

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// testRestarts is the part of testDeaths that runs on every MPI.
func testRestarts(t *testing.T, r run, verify func(*testing.T, outcome)) {
	t.Run("two restarts", func(t *testing.T) {
		r := r.with("--kill", "2@6, 0 3@7")
		r.restarts = 2
		o := r.do(t)
		if !o.Success() || len(o.Restarts) != 2 || !slices.Equal(o.Restarts[0].Dead, []int{2}) {
			t.Fatalf("%v after %+v\n%s", o.Result, o.Restarts, o.stderr)
		}
		verifyResumed(t, o, 2, verify)
	})

	// The death at step 6 restarts the job, and a node dies during that restart.
	// The third launch has one rank less.
	t.Run("fewer ranks", func(t *testing.T) {
		cluster := mpitest.Cluster(t, 3)
		ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(2*time.Minute))
		defer cancel()
		// The program is held back in the second launch, so that the node is sure to die during it.
		const hold = `[ "$RMASTORE_ATTEMPT" != 1 ] || { echo waiting >&2; exec sleep 100; }; exec "$@"`
		args := []string{"run", "-n", "4", "--min-ranks", "3", "--restarts", "2", "--hosts", cluster.Slots(2, 1, 1), "--",
			"sh", "-c", hold, "sh", mpitest.Build(t, "./examples/"+r.program), "--kill", "0@6", "--replicas", "2"}
		cmd := cluster.Command(ctx, mpitest.Build(t, "./cmd/rmastore"), append(args, r.args...)...)
		var stdout, stderr bytes.Buffer
		killed := false
		cmd.Stdout, cmd.Stderr = &stdout, writerFunc(func(p []byte) {
			if stderr.Write(p); !killed && strings.Count(stderr.String(), "waiting") == 4 {
				killed = true
				if err := cluster.Kill(cluster.Nodes()[1]); err != nil {
					t.Error(err)
				}
			}
		})
		if err := cmd.Run(); err != nil || !strings.Contains(stderr.String(), "store open on 3 ranks") {
			t.Fatalf("%v\n%s", err, &stderr)
		}
		verifyResumed(t, outcome{stdout: stdout.String(), stderr: stderr.String()}, 1, verify)
	})
}

// verifyResumed checks the answer, and that the program did not just start over.
func verifyResumed(t *testing.T, o outcome, times int, verify func(*testing.T, outcome)) {
	t.Helper()
	const resuming = "resuming at step"
	if strings.Count(o.stderr, resuming) != times || numberAfter(t, o.stderr, resuming) < 5 {
		t.Errorf("want %d times %q 5 or later:\n%s", times, resuming, o.stderr)
	}
	verify(t, o)
}
