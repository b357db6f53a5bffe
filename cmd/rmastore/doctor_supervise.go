package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/hwtest"
	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

const (
	envDoctorSupervised = "RMASTORE_DOCTOR_SUPERVISED"
	// doctorStepPrefix starts the line with which the first rank announces a check.
	doctorStepPrefix = "rmastore doctor: "
	// doctorPatience is added to the ranks' time limit, so that theirs comes first.
	doctorPatience = 10 * time.Second
)

// runRanks runs this command again on new ranks, in a role. It ends a job that
// falls silent, since the launcher and whole ranks can hang too.
func (o *doctorOptions) runRanks(cmd *cobra.Command, role string, job launch.Job) (launch.Result, error) {
	self, err := os.Executable()
	if err != nil {
		return launch.Result{}, err
	}
	limit := cmp.Or(o.timeout, defaults.CheckTimeout(o.ranks)) + doctorPatience
	ctx, cancel := context.WithCancelCause(cmd.Context())
	defer cancel(nil)
	silence := time.AfterFunc(limit, func() { cancel(fmt.Errorf("the job was silent for %v, and was ended", limit)) })
	defer silence.Stop()
	defer cmd.SetContext(cmd.Context())
	cmd.SetContext(ctx)

	output, ranksOutput := io.Pipe()
	var following sync.WaitGroup
	following.Go(func() { followDoctor(output, cmd.ErrOrStderr(), func() { silence.Reset(limit) }) })
	job.Ranks, job.Program, job.Stdout = o.ranks, append([]string{self}, os.Args[1:]...), ranksOutput
	job.Env = append(job.Env, envDoctorSupervised+"="+role)
	if dir := os.Getenv(resident.DirVariable); dir != "" { // other nodes get only what is named
		job.Env = append(job.Env, resident.DirVariable+"="+dir)
	}
	result, err := o.launch.run(cmd, job)
	_ = ranksOutput.Close() // never fails
	following.Wait()
	return result, err
}

// supervise runs the suite on new ranks, and adds to their last report what
// only their starter can find out.
func (o *doctorOptions) supervise(cmd *cobra.Command) (hwtest.Report, error) {
	if o.launch.launcher != "" { // for launch.Detect, which knows no flag
		if err := os.Setenv("RMASTORE_MPIRUN", o.launch.launcher); err != nil {
			return hwtest.Report{}, err
		}
	}
	result, err := o.runRanks(cmd, "suite", launch.Job{OnDeath: o.onDeath})
	if result.Document == nil {
		return doctorNotStarted(result, err)
	}
	var report hwtest.Report
	if err := json.Unmarshal(result.Document, &report); err != nil {
		return report, fmt.Errorf("read the ranks' report: %w", err)
	}
	// A rank sees only the launcher's helper on its own node.
	if launcher, err := launch.Detect(); err == nil && finding(report, "launcher").Status != hwtest.Fail {
		*finding(report, "launcher") = hwtest.Finding{Name: "launcher", Status: hwtest.Pass, Detail: fmt.Sprintf("%v (%s)", launcher, launcher.Path)}
	}
	if err != nil && !report.OK() {
		fmt.Fprintln(cmd.ErrOrStderr(), "rmastore:", err)
	}
	*finding(report, "restart") = o.tryRestart(cmd, report)
	return report, nil
}

// doctorNotStarted is the report of a job in which no rank got to say anything.
func doctorNotStarted(result launch.Result, cause error) (report hwtest.Report, err error) {
	if _, usage := errors.AsType[usageError](cause); usage {
		return report, cause
	}
	if cause == nil {
		cause = fmt.Errorf("%v", result)
	}
	library, _ := launch.Linked()
	report.Library, report.LibraryPath = quirk.Identify(rma.LibraryVersion()).String(), library.Path
	for _, name := range doctorFindings {
		f := hwtest.Finding{Name: name, Status: hwtest.Unknown, Detail: "not checked", Fix: "Start the ranks first."}
		if name == "mpi" {
			f.Status, f.Critical, f.Detail = hwtest.Fail, true, "no rank started: "+cause.Error()
			f.Fix = "Get mpirun -n 2 hostname to work first, with the same hosts and options. rmastore must be at the same path on every node."
		}
		report.Findings = append(report.Findings, f)
	}
	if _, err := launch.Detect(); err != nil && err.Error() == cause.Error() {
		const fix = "Put the launcher of the linked MPI on PATH, or build rmastore with the MPI that you launch."
		*finding(report, "launcher") = hwtest.Finding{Name: "launcher", Status: hwtest.Fail, Critical: true, Detail: err.Error(), Fix: fix}
		finding(report, "mpi").Fix = fix
	}
	return report, nil
}

// followDoctor calls alive for each check that the ranks announce, shows it on
// a terminal, and passes on whatever else they print.
func followDoctor(ranks io.Reader, stderr io.Writer, alive func()) {
	terminal := stderrIsTerminal()
	show := func(status string) {
		if terminal {
			fmt.Fprint(stderr, "\r\x1b[K", status)
		}
	}
	defer show("")
	for lines := bufio.NewReader(ranks); ; {
		line, err := lines.ReadString('\n')
		if _, doing, step := strings.Cut(line, doctorStepPrefix); step {
			alive()
			show(strings.TrimSpace(doing) + "... ")
		} else {
			fmt.Fprint(stderr, line)
		}
		if err != nil {
			return
		}
	}
}
