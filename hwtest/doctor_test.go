package hwtest

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// These tests run the suite as users do, through the command.

type outcome struct {
	status         int
	stdout, stderr string
}

func rmastore(t *testing.T, env []string, args ...string) outcome {
	t.Helper()
	mpitest.Launcher(t)
	return finish(t, exec.CommandContext, env, mpitest.Build(t, "./cmd/rmastore"), args...)
}

// finish runs a program here, or on a cluster's login host.
func finish(t *testing.T, command func(context.Context, string, ...string) *exec.Cmd, env []string, binary string, args ...string) outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(3*time.Minute))
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := command(ctx, binary, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = append(cmd.Environ(), env...), &stdout, &stderr, 5*time.Second
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%v: %v, %v\n%s%s", args, err, ctx.Err(), &stdout, &stderr)
	}
	return outcome{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// doctor runs "rmastore doctor --json" and checks what holds for every report.
func doctor(t *testing.T, status int, env []string, args ...string) Report {
	t.Helper()
	return parseReport(t, status, rmastore(t, env, append(doctorJSON, args...)...))
}

func parseReport(t *testing.T, status int, got outcome) Report {
	t.Helper()
	var document struct {
		Passed bool `json:"ok"`
		Report
	}
	if err := json.Unmarshal([]byte(got.stdout), &document); err != nil {
		t.Fatalf("%v: %+v", err, got)
	}
	t.Logf("\n%v%s", document.Report, got.stderr)
	if got.status != status || document.Passed != (status == 0) {
		t.Errorf("status %d and ok %t, want status %d", got.status, document.Passed, status)
	}
	var names []string
	for _, f := range document.Findings {
		if names = append(names, f.Name); f.Detail == "" || (f.Fix == "") != (f.Status == Pass) {
			t.Errorf("want a detail, and a fix unless it passed: %+v", f)
		}
	}
	if !slices.Equal(names, reportOrder) {
		t.Fatalf("findings %v, want %v", names, reportOrder)
	}
	return document.Report
}

func expect(t *testing.T, r Report, name string, status Status, words ...string) Finding {
	t.Helper()
	i := slices.IndexFunc(r.Findings, func(f Finding) bool { return f.Name == name })
	if i < 0 {
		t.Fatalf("no finding %s", name)
	}
	expectFinding(t, r.Findings[i], status, words...)
	return r.Findings[i]
}

func expectFinding(t *testing.T, f Finding, status Status, words ...string) {
	t.Helper()
	missing := slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(f.Detail+" "+f.Fix, w) })
	if f.Status != status || missing || (f.Fix == "") != (status == Pass) {
		t.Errorf("want %s with %q, got %+v", status, words, f)
	}
}

func expectSound(t *testing.T, r Report) {
	t.Helper()
	for _, name := range []string{nameMPI, nameThreads, nameWindow, nameIntegrity, nameStore} {
		expect(t, r, name, Pass)
	}
}

func TestDoctorOnSharedMemory(t *testing.T) {
	got := rmastore(t, nil, append(doctorJSON, "--ranks", "3", "--transport", "shm")...)
	r := parseReport(t, 0, got)
	expect(t, r, nameRestart, Pass, "rank 2 died", "1.5 MiB")
	expectSurvives(t, got, survivedInPlace(t), "rank_dies rank_freezes launcher_dies")
	expectSound(t, r)
	expect(t, r, nameMPI, Pass, r.Library+" ("+r.LibraryPath+")")
	if linked, _ := launch.Linked(); r.LibraryPath != linked.Path || r.Library != libraryName(rma.LibraryVersion()) {
		t.Errorf("the library is %q in %q", r.Library, r.LibraryPath)
	}
	expect(t, r, nameLauncher, Pass, mpitest.Launcher(t).String(), mpitest.Launcher(t).Path)
	expect(t, r, nameTransport, Pass, "shared memory")
	if f := expect(t, r, nameLinks, Unknown, "one node"); f.Figures["latency_us"] <= 0 || f.Figures["bytes_per_second"] <= 0 {
		t.Errorf("figures: %v", f.Figures)
	}
	// Under Yama, it is up to the MPI whether its ranks may read each other.
	yama, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope")
	if l := mpitest.Launcher(t); (l.ULFM || !l.Survives()) && strings.Trim(string(yama), "0\n") == "" {
		expect(t, r, nameOneSided, Pass, "direct reads")
		expect(t, r, nameStore, Pass, "by direct reads")
	}
	switch l := mpitest.Launcher(t); {
	case l.ULFM:
		expect(t, r, nameULFM, Pass, "rank 2 was killed")
		expect(t, r, nameSurvival, Pass)
	case l.Survives():
		expect(t, r, nameOneSided, Pass, "truly")
		expect(t, r, nameULFM, Fail)
		expect(t, r, nameSurvival, Pass, "rank 2 died")
	default:
		expect(t, r, nameULFM, Fail)
		expect(t, r, nameSurvival, Unknown, "would end the job")
	}
}

func TestDoctorFindsEmulationOverTCP(t *testing.T) {
	tcp := []string{"--ranks", "2", "--transport", "tcp", "--no-kill", "--require", "one_sided"}
	r := doctor(t, 1, nil, tcp...)
	expectSound(t, r)
	transport := "TCP"
	if strings.HasPrefix(mpitest.Launcher(t).MPI.String(), "MPICH 5") {
		transport = "shared memory" // which MPICH 5 keeps within a node
	}
	expect(t, r, nameTransport, Pass, transport)
	f := expect(t, r, nameOneSided, Fail, "emulated", "BackgroundProgress", "RMASTORE_FORCE_GETS")
	expect(t, r, nameSurvival, Unknown)
	if !r.OK() {
		t.Error("emulation is critical")
	}
	expect(t, doctor(t, 0, nil, append(tcp, f.Try...)...), nameOneSided, Pass, "progress thread")
}

func TestDoctorJoinsAJob(t *testing.T) {
	binary := mpitest.Build(t, "./cmd/rmastore")
	got := rmastore(t, nil, "run", "-n", "2", binary, "doctor", "--json")
	r := parseReport(t, 0, got)
	if expect(t, r, nameLauncher, Pass, "(/"); r.Ranks != 2 || r.Nodes != 1 {
		t.Errorf("%d ranks on %d nodes", r.Ranks, r.Nodes)
	}
	if mpitest.Launcher(t).Survives() && !strings.Contains(got.stderr, "rank 1 died by SIGKILL") {
		t.Errorf("the launcher saw no death: %s", got.stderr)
	}
}

func TestDoctorOnOneRankPrintsText(t *testing.T) {
	got := rmastore(t, nil, "doctor", "--ranks", "1")
	if got.status != 0 || !strings.Contains(got.stdout, "nobody to read from") || !strings.Contains(got.stdout, "The store works here") {
		t.Errorf("%+v", got)
	}
}

func TestDoctorUsage(t *testing.T) {
	for args, want := range map[string]string{
		"--ranks 0": "at least 1", "--timeout 0s": "positive", "--require mpi,speed": `"speed"`, "extra": "unknown command",
	} {
		got := rmastore(t, nil, append([]string{"doctor"}, strings.Fields(args)...)...)
		if got.status != 2 || got.stdout != "" || !strings.Contains(got.stderr, want) {
			t.Errorf("%s: %+v", args, got)
		}
	}
}

func TestDoctorWithoutALauncher(t *testing.T) {
	expect(t, doctor(t, 1, []string{"RMASTORE_MPIRUN=/no/such/mpirun"}), nameLauncher, Fail, "/no/such/mpirun")
}

func TestDoctorOnAFaultyMPI(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for deadlines")
	}
	library := mpitest.Compile(t, "-shared", "-fPIC", "testdata/faults.c")
	preload := "-x LD_PRELOAD=" + library
	if mpitest.Launcher(t).Kind == launch.MPICH {
		preload = "-genv LD_PRELOAD " + library
	}
	binary := mpitest.Build(t, "./cmd/rmastore")
	limit := mpitest.Scale(10 * time.Second).String()
	for _, c := range []struct {
		fault, blamed, words, kept string
		joins                      bool // has no supervisor
	}{
		{fault: "MPI_Init_thread:hang:-1", blamed: nameMPI, words: "stuck for " + limit + " while starting MPI", kept: nameLockedMemory, joins: true},
		{fault: "MPI_Win_create:hang:1", blamed: nameWindow, words: "stuck", kept: nameMPI},
		{fault: "MPI_Win_free:hang:0", blamed: nameWindow, words: "stuck", kept: nameIntegrity, joins: true},
		{fault: "MPI_Win_create:freeze:-1", blamed: nameWindow, words: "ended while creating a window", kept: nameMPI},
		{fault: "MPI_Win_free:exit:0", blamed: nameWindow, words: "ended while freeing", kept: nameIntegrity},
		{fault: "MPI_Win_create:fail:-1", blamed: nameWindow, words: "MPI_Win_create", kept: nameMPI},
		{fault: "MPI_Get:skew:1", blamed: nameIntegrity, words: "257 bytes at offset 1, rank 0 to 1", kept: nameStore},
		{fault: "MPI_Get:late:1", blamed: nameIntegrity, words: "in a batch of 192, rank 0 to 1", kept: nameWindow},
		{fault: "MPI_Put:late:1", blamed: nameIntegrity, words: "a put of", kept: nameWindow},
		{fault: "MPI_Put:lazy:1", blamed: nameIntegrity, words: "other bytes arrived", kept: nameWindow},
	} {
		t.Run(c.fault, func(t *testing.T) {
			t.Parallel()
			args := []string{"doctor", "--json", "--no-kill", "--timeout", limit}
			job := []string{"-n", "2", "--mpirun-arg", preload}
			if args = append(args, job...); c.joins {
				args = slices.Concat([]string{"run"}, job, []string{binary}, args)
			}
			r := parseReport(t, 1, rmastore(t, []string{"FAULT=" + c.fault, "OMPI_MCA_mpi_yield_when_idle=1"}, args...))
			if !expect(t, r, c.blamed, Fail, c.words).Critical {
				t.Error("the failure is not critical")
			}
			expect(t, r, c.kept, Pass)
		})
	}
	t.Run("no threads", func(t *testing.T) {
		r := doctor(t, 0, []string{"FAULT=MPI_Init_thread:single:-1"}, "-n", "2", "--no-kill", "--any-goroutine", "--mpirun-arg", preload)
		expect(t, r, nameThreads, Fail, "MPI_THREAD_MULTIPLE")
		expect(t, r, nameStore, Pass)
	})
}

func TestAnInterruptedSuiteKeepsItsFindings(t *testing.T) {
	mpitest.Run(t, mpitest.Job{Ranks: 1}, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		r, first := Run(ctx, Config{Progress: func(doing string, _ Report) {
			if doing == "submitting and loading" {
				cancel()
			}
		}})
		expect(t, r, nameMPI, Pass)
		expect(t, r, nameStore, Unknown, "interrupted")
		if !first || r.OK() {
			t.Errorf("first is %t, and the report\n%v", first, r)
		}
	})
}

func TestDoctorEndsALauncherThatHangs(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for a deadline")
	}
	t.Parallel()
	mpirun := filepath.Join(t.TempDir(), "mpirun")
	script := fmt.Sprintf("#!/bin/sh\n[ \"$1\" != --version ] || exec '%s' --version\nexec sleep 600\n", mpitest.Launcher(t).Path)
	must(t, os.WriteFile(mpirun, []byte(script), 0o700))
	expect(t, doctor(t, 1, []string{"RMASTORE_MPIRUN=" + mpirun}, "--timeout", "1s"), nameMPI, Fail, "no rank started", "silent")
}

func TestDoctorNamesASlowNode(t *testing.T) {
	if testing.Short() {
		t.Skip("sends data through a throttled link")
	}
	env := mpitest.Nodes(t, 1, 1, 1)
	// Each host is a network namespace of this test's own.
	const throttle = `[ "$(uname -n)" != node1 ] || PATH=$PATH:/usr/sbin:/sbin tc qdisc add dev eth0 root tbf rate 40mbit burst 64kb latency 2s`
	if got := rmastore(t, env, "run", "-n", "3", "sh", "-c", throttle); got.status != 0 {
		mpitest.Unavailable(t, "cannot throttle a link: "+got.stderr)
	}
	// The hosts share a kernel, but must not read each other's memory.
	r := doctor(t, 0, append(env, "RMASTORE_FORCE_GETS=0"), "--ranks", "3", "--transport", "tcp", "--no-kill")
	expectSound(t, r)
	expect(t, r, nameTransport, Pass, "TCP")
	if f := expect(t, r, nameOneSided, Fail, "emulated", "between nodes"); f.Figures["direct_pairs"] != 0 {
		t.Errorf("%+v", f)
	}
	f := expect(t, r, nameLinks, Fail, "node1 to node0", "node1 to node2", "Every path into or out of")
	if r.Nodes != 3 || !strings.Contains(f.Fix, "node1") || f.Figures["bytes_per_second:node1>node0"] == 0 {
		t.Errorf("%d nodes; %+v", r.Nodes, f)
	}
}
