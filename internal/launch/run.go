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
	launcher, err := detect(job.getenv("RMASTORE_MPIRUN"))
	if err != nil {
		return Result{}, err
	}
	if job, err = job.resolved(); err != nil {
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

	ledger   ledger
	outputMu sync.Mutex
}

func (r *run) run(ctx context.Context) (Result, error) {
	jobCtx, stop := context.WithCancel(ctx)
	defer stop()
	stopSoon := sync.OnceFunc(func() { time.AfterFunc(r.job.Grace, stop) })
	r.ledger.fates = make([]Fate, r.job.Ranks)
	r.ledger.groups = make([]int, r.job.Ranks)
	r.ledger.changed = func(fate Fate) {
		// Under ULFM the others hear of a crash and may still finish their work.
		if fate.failed() && (fate.Signal == 0 || !r.launcher.ULFM) {
			stopSoon()
		}
	}

	fifo, drain, err := r.listen()
	if err != nil {
		return Result{}, err
	}
	stdout, stderr := r.filter(r.job.Stdout), r.filter(r.job.Stderr)
	stdout.stripNUL, stderr.stripNUL = r.launcher.ULFM, r.launcher.ULFM
	stderr.chatter = new(chatter)

	cmd := r.command(jobCtx, fifo)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = r.job.Stdin, stdout, stderr
	// The kernel sends Pdeathsig when the starting thread ends, so keep it.
	runtime.LockOSThread()
	err = cmd.Run()
	runtime.UnlockOSThread()
	drain()
	r.ledger.killRemaining()
	if cmd.ProcessState == nil {
		return Result{}, fmt.Errorf("start %s: %w", r.launcher.Path, err)
	}
	stdout.flush()
	stderr.flush()

	result := Result{Fates: r.ledger.fates, Document: r.ledger.document, LauncherStatus: cmd.ProcessState.ExitCode()}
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

func (r *run) filter(out io.Writer) *filter {
	return &filter{mu: &r.outputMu, out: out, mark: []byte(recordStart + r.mark + " "), record: r.ledger.enter}
}

// listen reads a local job's records from a FIFO. drain returns once all that
// has been written is in the ledger.
func (r *run) listen() (fifo string, drain func(), err error) {
	if r.scratch == "" {
		return "", func() {}, nil
	}
	fifo = filepath.Join(r.scratch, "fates")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		return "", nil, fmt.Errorf("make %s: %w", fifo, err)
	}
	// While this end is open for writing, the reader sees no end of file.
	writer, err := os.OpenFile(fifo, os.O_RDWR, 0)
	if err != nil {
		return "", nil, err
	}
	reader, err := os.Open(fifo)
	if err != nil {
		return "", nil, errors.Join(err, writer.Close())
	}
	records := r.filter(nil)
	records.mu = new(sync.Mutex) // a stalled reader of the output must not hold up fates
	var reading sync.WaitGroup
	reading.Go(func() { _, _ = io.Copy(records, reader) })
	return fifo, func() {
		_ = os.Remove(fifo) // a rank that starts only now sees this and exits
		_ = writer.Close()
		_ = reader.SetReadDeadline(time.Now().Add(remoteStopDelay))
		reading.Wait()
		_ = reader.Close()
	}, nil
}

// Become replaces this process, already a rank, with program. It returns only on failure.
func Become(program []string) error {
	path, err := findProgram(program[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("cannot run %s: %w", program[0], syscall.Exec(path, program, os.Environ()))
}
