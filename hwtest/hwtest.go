// Package hwtest checks that an MPI and its fabric do what the store relies
// on, and says what to change where they do not. It is the suite behind
// "rmastore doctor"; docs/doctor.md describes each finding.
//
// The suite starts and ends MPI, and may leave a thread stuck inside it. It
// must therefore be all that a program does: call [Run] on every rank, print
// the report, and exit.
package hwtest

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"
	"time"

	"github.com/rmastore/rmastore/internal/base/adapter"
	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

// lastWords is the first rank's head start after a failure: launchers end
// the whole job as soon as any rank exits badly.
const lastWords = 3 * time.Second

// Config adjusts the suite. It must be the same on all ranks, and the zero
// value is valid.
type Config struct {
	// Timeout is how long each check may take. The default is 30 s, and once
	// MPI has started, 20 ms more for each rank.
	Timeout time.Duration
	// Kill allows the last rank to die by SIGKILL in the last check. It does so
	// only under a launcher that was told to let the job go on.
	Kill bool
	// Options are passed to [rma.Init]. Give those that your program uses.
	Options []rma.Option
	// Progress, if set, is called on the first rank before each check, with what
	// that check does and the report to show should the job end inside it.
	Progress func(doing string, fallback Report)
}

// Run runs the suite. It is collective over the whole job, once for each
// process, and first is true on the one rank that should show the report.
//
// Run returns even if MPI does not. When a check fails to run, overruns its
// time limit or is interrupted by ctx, the report holds what was found until
// then, and the rest is unknown.
func Run(ctx context.Context, config Config) (report Report, first bool) {
	u := setup{quirk.Identify(rma.LibraryVersion()), readLauncher(os.Getenv), adapter.Kinds("/"), config.Options, os.Getenv}
	library, _ := launch.Linked() // one that is linked statically has no path
	s := &suite{config: config, setup: u, first: u.launcher.rank <= 0, report: Report{Library: libraryName(rma.LibraryVersion()), LibraryPath: library.Path}}
	s.note(u.judgeLauncher(launchingProgram("/proc", os.Getppid())), u.judgeSettings(),
		unknown(nameRestart, "not tried: a job cannot restart itself", "Start rmastore doctor without a launcher."))

	start := event{&checks[0], s.report, s.first}
	events, proceed := make(chan event), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		s.run(func(e event) {
			events <- e
			<-proceed
		})
		select {} // the thread must not end: MPI may keep state on it
	}()
	report, first = watch(ctx, config, u, start, events, proceed)

	if err := s.unshared.Load(); err != nil {
		fmt.Fprintln(os.Stderr, "hwtest:", *err)
	}
	if !first && !report.OK() {
		select {
		case <-time.After(lastWords):
		case <-ctx.Done():
		}
	}
	return report, first
}

// An event says that a check begins or, if there is none, that all is done.
type event struct {
	check  *check
	report Report
	first  bool
}

// watch follows the suite from another thread, where no call into MPI can hold
// it up. A check waits for leave to proceed, so none begins before its fallback
// report is out, or after watch has returned.
func watch(ctx context.Context, config Config, u setup, now event, events <-chan event, proceed chan<- struct{}) (Report, bool) {
	limit := cmp.Or(config.Timeout, defaults.CheckTimeout(0))
	deadline := time.NewTimer(limit)
	defer deadline.Stop()
	for {
		select {
		case now = <-events:
			if now.check == nil {
				return now.report.completed(), now.first
			}
			if now.first && config.Progress != nil {
				config.Progress(now.check.doing, now.report.with(now.check.ended(u)).completed())
			}
			if ctx.Err() == nil {
				limit = cmp.Or(config.Timeout, defaults.CheckTimeout(rma.Library().WorldSize))
				deadline.Reset(limit)
				proceed <- struct{}{}
			}
		case <-deadline.C:
			return now.report.with(now.check.stuck(u, limit)).completed(), now.first
		case <-ctx.Done():
			return now.report.with(now.check.interrupted(u)).completed(), now.first
		}
	}
}
