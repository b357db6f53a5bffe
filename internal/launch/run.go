package launch

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"
)

// stopDelay is how long the launcher gets to end its ranks before it is killed.
// On one node Run kills the ranks itself and need not be patient.
const (
	localStopDelay  = time.Second
	remoteStopDelay = 10 * time.Second
)

// Run starts the job, waits for it and reports each rank's fate. A job that ran
// and failed is not an error: ask the Result. The error says that the job could
// not be started, that its output could not be written, or that ctx ended it.
//
// However it ends, no rank and no shared-memory file is left on this node.
func Run(ctx context.Context, job Job) (Result, error) {
	job, err := job.resolved()
	if err != nil {
		return Result{}, err
	}
	launcher, _, err := launcherFor(job)
	if err != nil {
		return Result{}, err
	}
	r := &run{job: job, launcher: launcher, mark: rand.Text()}
	if job.local() {
		if r.scratch, err = makeScratch(); err != nil {
			return Result{}, err
		}
		defer func() { _ = os.RemoveAll(r.scratch) }()
		if r.ledger.janitor, err = startJanitor(r.scratch); err != nil {
			return Result{}, err
		}
		defer r.ledger.janitor.dismiss()
	}
	return r.run(ctx)
}

// makeScratch makes the directory for a job's shared-memory and session files.
// An MPI whose processes are killed cannot be trusted to remove them.
func makeScratch() (string, error) {
	if dir, err := os.MkdirTemp("/dev/shm", "rmastore-"); err == nil {
		return dir, nil
	}
	return os.MkdirTemp("", "rmastore-")
}

// run is one job in progress.
type run struct {
	job      Job
	launcher Launcher
	mark     string
	scratch  string // empty unless every rank runs on this node

	ledger ledger
	output outputLock
}

func (r *run) run(ctx context.Context) (Result, error) {
	jobCtx, stop := context.WithCancel(ctx)
	defer stop()
	stopSoon := sync.OnceFunc(func() { time.AfterFunc(r.job.Grace, stop) })
	r.ledger.fates = make([]Fate, r.job.Ranks)
	r.ledger.groups = make([]int, r.job.Ranks)
	r.ledger.ended = func(fate Fate, last bool) {
		switch {
		case last:
			// Open MPI 4 waits for ever once a rank on another node has died.
			go func() {
				r.output.awaitSilence(jobCtx, time.Second)
				stop()
			}()
		case fate.failed() && (fate.Signal == 0 || !r.launcher.ULFM):
			// Under ULFM the others hear of a crash and may still finish their work.
			stopSoon()
		}
	}

	stdout, stderr := r.filter(&r.output, r.job.Stdout), r.filter(&r.output, r.job.Stderr)
	litter := litterOf(r.launcher)
	stdout.litter, stderr.litter = litter, litter
	stderr.chatter = new(chatter)
	status, err := r.execute(jobCtx, stdout, stderr)
	r.ledger.killRemaining()
	if err != nil {
		return Result{}, fmt.Errorf("start %s: %w", r.launcher.Path, err)
	}
	stdout.flush()
	stderr.flush()

	result := Result{Fates: r.ledger.fates, Document: r.ledger.document, LauncherStatus: status}
	if result.Success() {
		return result, errors.Join(stdout.err, stderr.err)
	}
	if ctx.Err() != nil {
		return result, context.Cause(ctx)
	}
	if !slices.ContainsFunc(result.Fates, Fate.failed) {
		// No rank is to blame, so the chatter may be the explanation after all.
		stderr.emit(stderr.chatter.aside)
	}
	return result, nil
}

// execute runs the launcher, and returns once all its output and all records have been read.
func (r *run) execute(ctx context.Context, stdout, stderr io.Writer) (status int, err error) {
	fifo := ""
	if r.scratch != "" {
		fifo = filepath.Join(r.scratch, "fates")
		// With a lock of its own: a stalled reader of the output must not hold up fates.
		records, err := newFIFO(fifo, r.filter(new(outputLock), nil))
		if err != nil {
			return 0, err
		}
		defer records.drain()
		defer func() { _ = os.Remove(fifo) }() // a rank that starts later sees this and exits
	}
	outPipe, err := newPipe(stdout)
	if err != nil {
		return 0, err
	}
	defer outPipe.drain()
	errPipe, err := newPipe(stderr)
	if err != nil {
		return 0, err
	}
	defer errPipe.drain()

	cmd := r.command(ctx, fifo)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = r.job.Stdin, outPipe.writer, errPipe.writer
	// The kernel sends Pdeathsig when the starting thread ends, so keep it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := cmd.Run(); cmd.ProcessState == nil {
		return 0, err
	}
	return cmd.ProcessState.ExitCode(), nil
}

func (r *run) command(ctx context.Context, fifo string) *exec.Cmd {
	job := r.job
	job.Env = append(slices.Clone(job.Env), watcherEnv(r.mark, fifo, r.launcher.ULFM, job.Program))
	args, env := commandLine(r.launcher, job, thisMachine(), r.scratch)

	cmd := exec.CommandContext(ctx, r.launcher.Path, append(args, watcherCommand...)...)
	cmd.Env = append(os.Environ(), env...)
	cmd.SysProcAttr = endWithParent()
	cmd.Cancel = func() error {
		r.ledger.killRemaining()
		return cmd.Process.Signal(syscall.SIGTERM)
	}
	cmd.WaitDelay = remoteStopDelay
	if r.scratch != "" {
		cmd.WaitDelay = localStopDelay
	}
	return cmd
}

func (r *run) filter(lock *outputLock, out io.Writer) *filter {
	return &filter{lock: lock, out: out, mark: []byte(recordStart + r.mark + " "), record: r.ledger.enter}
}

// Become replaces this process, already a rank, with program. It returns only on failure.
func Become(program []string) error {
	path, err := findProgram(program[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("cannot run %s: %w", program[0], syscall.Exec(path, program, os.Environ()))
}
