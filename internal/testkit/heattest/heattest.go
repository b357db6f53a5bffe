// Package heattest checks a version of the heat example in examples/heat, in any
// language. A program is the words that start one rank, before the arguments.
package heattest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// The plate's rows divide evenly among no number of ranks, and it is far from
// settled when the tests end. An odd interval saves from each of two buffers in turn.
const (
	Rows    = 151
	Columns = 257
	every   = 3
)

// Lines fails the test if more than ten lines of tolerant are not plain's.
func Lines(t *testing.T, plain, tolerant string) {
	t.Helper()
	output, _ := exec.Command("diff", plain, tolerant).Output() // files that differ are a failure to diff
	added, removed := bytes.Count(output, []byte("\n> ")), bytes.Count(output, []byte("\n< "))
	if added == 0 || added > 10 || removed > added {
		t.Errorf("%s has %d lines that %s lacks, and lacks %d:\n%s", tolerant, added, plain, removed, output)
	}
	t.Logf("%s: %d lines are new or changed", tolerant, added)
}

// Compare fails the test unless a file has exactly the plate after so many steps.
func Compare(t *testing.T, path string, steps int) {
	t.Helper()
	u := make([]float64, (Rows+2)*Columns)
	for k := range Rows * Columns {
		u[Columns+k] = float64((k/Columns*31 + k%Columns*17) % 101)
	}
	next := slices.Clone(u)
	for range steps {
		for i := 1; i <= Rows; i++ {
			for k := i*Columns + 1; k < (i+1)*Columns-1; k++ {
				next[k] = 0.25 * (u[k-Columns] + u[k+Columns] + u[k-1] + u[k+1])
			}
		}
		u, next = next, u
	}
	want, _ := binary.Append(nil, binary.NativeEndian, u[Columns:][:Rows*Columns]) // which have a fixed size
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("after %d steps the plate of %d bytes differs from a serial computation (%v)", steps, len(got), err)
	}
}

// A job is the program under "rmastore run". It has no end until it is given one,
// so that the test can disturb it however fast or slow the machine is.
type job struct {
	t       *testing.T
	ctx     context.Context
	dir     string
	cluster *hosts.Cluster // nil on this machine
	cmd     *exec.Cmd
	ended   chan error
	steps   int
}

// rankScript reads the number of steps as a rank starts, and says where the rank is.
const rankScript = `echo $$ >"$0/pid.$RMASTORE_ATTEMPT.${OMPI_COMM_WORLD_RANK:-$PMI_RANK}"
read -r steps <"$0/steps"; exec "$@" "$steps" "$0/plate"`

const endless = 1_000_000_000

func start(t *testing.T, cluster *hosts.Cluster, steps int, flags, program []string) *job {
	t.Helper()
	j := &job{t: t, dir: t.TempDir(), cluster: cluster, ended: make(chan error, 1)}
	j.endAt(steps)
	words := slices.Concat([]string{"run"}, flags, []string{"--", "sh", "-c", rankScript, j.dir}, program, []string{strconv.Itoa(Rows), strconv.Itoa(Columns)})
	command, environment := exec.CommandContext, []string{"RMASTORE_EVERY=" + strconv.Itoa(every)}
	var rmastore string
	if cluster == nil {
		rmastore, environment = mpitest.Build(t, "./cmd/rmastore"), append(environment, "RMASTORE_RESIDENT_DIR="+j.dir)
	} else {
		kit, err := trial.Build()
		j.must(err)
		rmastore, command = kit.Path("rmastore"), cluster.Command
	}
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(2*time.Minute))
	// Not a pipe, which the processes of a lost host could hold open.
	output, err := os.Create(filepath.Join(j.dir, "output"))
	j.must(err)
	j.ctx, j.cmd = ctx, command(ctx, rmastore, words...)
	j.cmd.Env, j.cmd.Stdout, j.cmd.Stderr = append(j.cmd.Environ(), environment...), output, output
	j.must(j.cmd.Start())
	go func() {
		j.ended <- j.cmd.Wait()
		close(j.ended)
	}()
	t.Cleanup(func() {
		cancel()
		<-j.ended
		if _ = output.Close(); t.Failed() {
			t.Log(j.read("output"))
		}
	})
	return j
}

func (j *job) must(err error) {
	j.t.Helper()
	if err != nil {
		j.t.Fatal(err)
	}
}

func (j *job) read(name string) string {
	text, _ := os.ReadFile(filepath.Join(j.dir, name)) // callers find it empty
	return string(text)
}

// endAt sets the steps of the ranks that start from now on.
func (j *job) endAt(steps int) {
	j.steps = steps
	j.must(os.WriteFile(filepath.Join(j.dir, "steps"), fmt.Appendln(nil, steps), 0o600))
}

// newest returns the number of the newest version that has committed on the first host.
func (j *job) newest() (version int) {
	dir := j.dir
	if j.cluster != nil {
		dir = j.cluster.Path(j.cluster.Nodes()[0], "/dev/shm")
	}
	labels, _ := filepath.Glob(filepath.Join(dir, "rmastore-*", "*.committed")) // the pattern is well formed
	for _, label := range labels {
		number, _ := strconv.Atoi(filepath.Ext(strings.TrimSuffix(label, ".committed"))[1:])
		version = max(version, number)
	}
	return version
}

// goOn lets the job save a few times more, and returns at a random moment.
func (j *job) goOn(attempt int) {
	j.t.Helper()
	await := func(done func() bool) {
		for !done() {
			select {
			case err := <-j.ended:
				j.t.Fatalf("the job ended early: %v", err)
			case <-time.After(time.Millisecond):
			}
		}
	}
	await(func() bool { return len(j.resumptions()) == attempt })
	enough := j.newest() + 2 + rand.IntN(3)
	await(func() bool { return j.newest() >= enough })
	time.Sleep(rand.N(5 * time.Millisecond))
}

func (j *job) pid(attempt, rank int) int {
	j.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(j.read(fmt.Sprintf("pid.%d.%d", attempt, rank))))
	j.must(err)
	return pid
}

// lastBlow holds the job up by stopping a rank, gives the next attempt an end
// that this one cannot have reached, and strikes.
func (j *job) lastBlow(pid int, strike func() error) {
	j.t.Helper()
	j.must(syscall.Kill(pid, syscall.SIGSTOP))
	for !strings.Contains(procStat(pid), ") T ") && j.ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
	j.endAt((j.newest()+3)*every + 1)
	j.must(strike())
}

func procStat(pid int) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)) // the job's deadline covers a process that is gone
	return string(text)
}

var resumption = regexp.MustCompile(`resuming at step [1-9]\d*`)

func (j *job) resumptions() []string { return resumption.FindAllString(j.read("output"), -1) }

// ends checks the result, and that every restart went on from a checkpoint.
func (j *job) ends(restarts int) {
	j.t.Helper()
	j.must(<-j.ended)
	Compare(j.t, filepath.Join(j.dir, "plate"), j.steps)
	if got := j.resumptions(); len(got) != restarts {
		j.t.Errorf("in %d restarts the job said %q", restarts, got)
	}
}

// Undisturbed runs a program, which may be a plain one, with no failure.
func Undisturbed(t *testing.T, program ...string) {
	t.Helper()
	start(t, nil, 20, []string{"-n", "3"}, program).ends(0)
}

// Check runs a program with no failure, and with a rank killed at a random time.
func Check(t *testing.T, program ...string) {
	t.Helper()
	t.Run("no failure", func(t *testing.T) { Undisturbed(t, program...) })
	t.Run("a random kill", func(t *testing.T) {
		j := start(t, nil, endless, []string{"-n", "3", "--restarts", "1"}, program)
		j.goOn(0)
		victim := j.pid(0, rand.IntN(3))
		j.lastBlow(victim, func() error { return syscall.Kill(victim, syscall.SIGKILL) })
		j.ends(1)
	})
}

// LoseHost runs a program on three hosts. It kills a rank at a random time, and
// later a host, after which the job has fewer ranks. The test's name needs NodeLoss.
func LoseHost(t *testing.T, program ...string) {
	t.Helper()
	cluster := mpitest.Cluster(t, 3)
	j := start(t, cluster, endless, []string{"--hosts", cluster.Slots(1), "-n", "3", "--restarts", "2", "--min-ranks", "2"}, program)
	rankOn := func(host string) int {
		list := cluster.Processes(host)
		i := slices.IndexFunc(list, func(p hosts.Process) bool { return slices.Contains(p.Args, filepath.Join(j.dir, "plate")) })
		if i < 0 {
			t.Fatalf("no rank among %v", list)
		}
		return list[i].PID
	}
	j.goOn(0)
	j.must(syscall.Kill(rankOn(cluster.Nodes()[rand.IntN(3)]), syscall.SIGKILL))
	j.goOn(1)
	host := cluster.Nodes()[rand.IntN(3)]
	j.lastBlow(rankOn(host), func() error { return cluster.Kill(host) })
	j.ends(2)
	if j.read("pid.2.1") == "" || j.read("pid.2.2") != "" {
		t.Error("the last attempt did not have two ranks")
	}
}
