// Package mpitest runs the body of a Go test on the ranks of a real MPI job.
//
//	func TestLoad(t *testing.T) {
//		mpitest.Run(t, mpitest.Job{Ranks: 4, Dies: []int{1}}, func(t *testing.T) {
//			comm, err := rma.Init()
//			...
//		})
//	}
//
// Run starts the test binary again under the launcher, for that one test. Each
// rank therefore runs the test function from its top: what comes before Run
// happens in the parent and again in every rank (see [InRank]), and what comes
// after it only in the parent. A test or subtest may call Run once, and its name
// must be the same in every process.
package mpitest

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
)

// The transports of a Job.
const (
	Auto         = launch.Auto
	SharedMemory = launch.SharedMemory
	TCP          = launch.TCP
)

// Job describes the ranks that a test runs on.
type Job struct {
	Ranks     int
	Transport launch.Transport
	// Dies lists exactly the ranks that must die by SIGKILL; see [Die].
	Dies []int
	// Timeout is how long a rank may take before it prints its goroutines and
	// fails. The default is one minute. It is passed through [Scale].
	Timeout      time.Duration
	Env          []string // NAME=VALUE pairs for every rank
	LauncherArgs []string
}

// What the parent tells its ranks.
const (
	envTest    = "RMASTORE_TEST_NAME"    // the test whose body the ranks run
	envReports = "RMASTORE_TEST_REPORTS" // the directory for their output and verdicts
	envDir     = "RMASTORE_TEST_DIR"     // what Dir returns
)

// started holds the tests that have called Run.
var started sync.Map

// Run runs body on every rank of job, on the test's own goroutine. The test
// passes if the ranks in job.Dies die by SIGKILL and all others reach the end of
// body, run their cleanups and pass. It is skipped if all of those skip, or if
// ranks are to die and this MPI cannot survive that. A failure stops the test
// and shows every rank's output.
func Run(t *testing.T, job Job, body func(t *testing.T)) {
	t.Helper()
	if InRank() {
		runRank(t, body)
		return
	}
	if _, again := started.LoadOrStore(t, true); again {
		t.Fatal("mpitest.Run was called twice in one test; give each job a subtest")
	}
	t.Cleanup(func() { started.Delete(t) })
	for _, rank := range job.Dies {
		if rank < 0 || rank >= job.Ranks {
			t.Fatalf("Dies names rank %d of %d", rank, job.Ranks)
		}
	}
	Launcher(t)
	if len(job.Dies) > 0 {
		NeedSurvival(t)
	}

	reports := t.TempDir()
	result, output, err := launchRanks(t, job, reports)
	problems, skipped := judge(job, result, reports)
	if err != nil {
		problems = append(problems, err.Error())
	}
	if len(problems) > 0 {
		t.Fatalf("%s\n%s", strings.Join(problems, "\n"), transcript(job, reports, output))
	}
	if skipped {
		t.Skipf("the ranks skipped\n%s", transcript(job, reports, output))
	}
	if text := transcript(job, reports, output); testing.Verbose() && text != "" {
		t.Log("\n" + text)
	}
}

func launchRanks(t *testing.T, job Job, reports string) (launch.Result, string, error) {
	self, err := os.Executable()
	if err != nil {
		return launch.Result{}, "", err
	}
	if job.Timeout == 0 {
		job.Timeout = time.Minute
	}
	timeout := Scale(job.Timeout)
	// The ranks' own deadline comes first, because it shows where they hang.
	ctx, cancel := context.WithTimeoutCause(t.Context(), timeout+Scale(15*time.Second),
		errors.New("the job did not end, even after its ranks' deadline"))
	defer cancel()

	env := []string{envTest + "=" + t.Name(), envReports + "=" + reports, envDir + "=" + Dir(t)}
	if _, set := os.LookupEnv("OMPI_MCA_mpi_yield_when_idle"); !set {
		env = append(env, "OMPI_MCA_mpi_yield_when_idle=1") // other tests want the cores too
	}
	var output strings.Builder
	result, err := launch.Run(ctx, launch.Job{
		Ranks:        job.Ranks,
		Program:      append([]string{"/bin/sh", "-c", redirectOutput, self}, testFlags(t.Name(), timeout)...),
		Transport:    job.Transport,
		LauncherArgs: job.LauncherArgs,
		Env:          append(env, job.Env...),
		Grace:        Scale(3 * time.Second),
		Stdout:       &output,
		Stderr:       &output,
	})
	return result, output.String(), err
}

// redirectOutput gives each rank a file, so that stack dumps do not interleave.
const redirectOutput = `exec "$0" "$@" >"$` + envReports + `/${OMPI_COMM_WORLD_RANK:-$PMI_RANK}.log" 2>&1`

// testFlags returns the arguments that make the test binary run one test.
func testFlags(name string, timeout time.Duration) []string {
	levels := strings.Split(name, "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	// Verbose output is written at once, so a rank that is killed loses none.
	flags := []string{"-test.run=" + strings.Join(levels, "/"), "-test.timeout=" + timeout.String(), "-test.v"}
	flag.Visit(func(f *flag.Flag) {
		// Ranks add their coverage to the parent's, and share the package's own flags.
		if f.Name == "test.short" || f.Name == "test.gocoverdir" || !strings.HasPrefix(f.Name, "test.") {
			flags = append(flags, "-"+f.Name+"="+f.Value.String())
		}
	})
	return flags
}

// judge compares what became of each rank with what the job asked for.
func judge(job Job, result launch.Result, reports string) (problems []string, skipped bool) {
	var skippers []int
	for rank, fate := range result.Fates {
		if fate.OK() && readReport(reports, rank, "verdict") == verdictSkipped {
			skippers = append(skippers, rank)
		}
	}
	for rank, fate := range result.Fates {
		verdict, dies := readReport(reports, rank, "verdict"), slices.Contains(job.Dies, rank)
		switch {
		case verdict == verdictFailed:
			problems = append(problems, fmt.Sprintf("rank %d failed", rank))
		case slices.Contains(skippers, rank), dies && fate.Killed():
		case dies:
			problems = append(problems, fmt.Sprintf("rank %d was to die by SIGKILL but %v", rank, fate))
		case !fate.OK():
			problems = append(problems, fmt.Sprintf("rank %d %v", rank, fate))
		case verdict != verdictPassed:
			problems = append(problems, fmt.Sprintf("rank %d exited without reaching the end of the test's body", rank))
		case len(skippers) > 0:
			problems = append(problems, fmt.Sprintf("rank %d passed while ranks %v skipped", rank, skippers))
		}
	}
	return problems, len(skippers) > 0
}

func reportPath(reports string, rank int, kind string) string {
	return filepath.Join(reports, strconv.Itoa(rank)+"."+kind)
}

func readReport(reports string, rank int, kind string) string {
	text, _ := os.ReadFile(reportPath(reports, rank, kind)) // a rank may have ended before writing it
	return string(text)
}

// framing matches the lines of a test binary that say nothing here.
var framing = regexp.MustCompile(`^\s*(=== (RUN|NAME|PAUSE|CONT) |--- (PASS|SKIP): |(PASS|FAIL)$|coverage: )`)

// transcript returns the output of each rank in turn, then the launcher's.
func transcript(job Job, reports, launcherOutput string) string {
	var b strings.Builder
	add := func(who, text string) {
		for line := range strings.Lines(text) {
			if line = strings.TrimRight(line, "\n"); !framing.MatchString(line) {
				fmt.Fprintf(&b, "[%s] %s\n", who, line)
			}
		}
	}
	for rank := range job.Ranks {
		add("rank "+strconv.Itoa(rank), readReport(reports, rank, "log"))
	}
	add("mpirun", launcherOutput)
	return b.String()
}
