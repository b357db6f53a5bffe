package trace

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/probing"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// A job is the programs of bpf/job.c, loaded, with a goroutine on each of their
// two rings: one places probes as processes come, one builds the timeline.
type job struct {
	log             *logbook
	objects         jobObjects
	tracepoints     []link.Link
	notices, events *ringbuf.Reader

	prober   *prober
	timeline *timeline

	following, collecting sync.WaitGroup
}

func newJob(log *logbook, start clock, config Config) (*job, error) {
	j := &job{log: log, timeline: newTimeline(start)}
	// Multi-uprobe links are quicker to place and remove, and any kernel that has
	// them also lets a probe wait for a page.
	multi := !config.perfEvents && probing.TryMultiUprobes() == probing.WholeProcess
	if err := j.load(multi); err != nil {
		j.release()
		return nil, err
	}
	j.prober = newProber(log, start, &j.objects, multi, !config.NoCompletion)
	if config.NoCompletion {
		log.notef("as asked, transfers are not timed")
	}
	j.following.Go(j.follow)
	j.collecting.Go(j.collect)
	return j, nil
}

func (j *job) load(multi bool) error {
	spec, err := loadJob()
	if err != nil {
		return err
	}
	if multi {
		spec.Programs[jobProgOnProbe].AttachType = ebpf.AttachTraceUprobeMulti
		spec.Programs[jobProgOnProbe].Flags |= unix.BPF_F_SLEEPABLE
	} else {
		neverSleep(spec.Programs[jobProgOnProbe])
	}
	namespace, err := pidNamespace()
	if err != nil {
		return err
	}
	err = loadPrograms(spec, map[string]any{
		jobVarPidNamespace: namespace,
		jobVarTracerUid:    uint32(os.Geteuid()),
		jobVarHolding:      uint32(1),
	}, &j.objects)
	if errors.Is(err, os.ErrPermission) && !isVerifierError(err) {
		return err
	} else if err != nil {
		return fmt.Errorf("they need Linux 5.15 or later with BTF and uprobes, and CAP_PERFMON: %w", err)
	}
	if j.notices, err = ringbuf.NewReader(j.objects.Notices); err != nil {
		return err
	}
	if j.events, err = ringbuf.NewReader(j.objects.Events); err != nil {
		return err
	}
	for name, program := range map[string]*ebpf.Program{
		"sched_process_fork": j.objects.OnFork,
		"sched_process_exec": j.objects.OnExec,
		"sched_process_exit": j.objects.OnExit,
	} {
		l, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: program})
		if err != nil {
			return fmt.Errorf("tracepoint %s: %w", name, err)
		}
		j.tracepoints = append(j.tracepoints, l)
	}
	return nil
}

// pidNamespace returns the inode of ours, or 0 if it is the initial one.
func pidNamespace() (uint32, error) {
	const initial = 0xeffffffc
	info, err := os.Stat("/proc/self/ns/pid")
	if err != nil || inode(info) == initial {
		return 0, err
	}
	return uint32(inode(info)), nil
}

// launch starts cmd as the job's first process. The kernel knows it by the
// thread that forks it, so other children of this process stay out.
func (j *job) launch(cmd *exec.Cmd) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := j.objects.LauncherTid.Set(uint32(unix.Gettid())); err != nil {
		return err
	}
	defer func() { _ = j.objects.LauncherTid.Set(uint32(0)) }() // as the same write just succeeded
	return cmd.Start()
}

// adopt takes in running processes and their descendants. The kernel adds the
// children of members, so looking again until nothing is new misses none.
func (j *job) adopt(roots ...int) {
	// For each process met, whether its children are ours to find.
	search := map[int]bool{os.Getpid(): false}
	for fresh := roots; len(fresh) > 0; {
		for _, pid := range fresh {
			err := j.objects.Job.Update(uint32(pid), jobMemberMEMBER_RUNNING, ebpf.UpdateNoExist)
			if search[pid] = err == nil; err == nil {
				j.prober.adopt(pid)
			} else if !errors.Is(err, ebpf.ErrKeyExist) {
				j.log.missing("some processes", err)
			}
		}
		fresh = nil
		for _, pid := range childrenOf(search) {
			if _, met := search[pid]; !met {
				fresh = append(fresh, pid)
			}
		}
	}
}

// rescanDelay gathers the notices of a run of dlopen calls into one rescan.
const rescanDelay = 5 * time.Millisecond

func (j *job) follow() {
	var (
		record ringbuf.Record
		due    time.Time // of the next rescan, if any
	)
	for {
		j.notices.SetDeadline(due)
		err := j.notices.ReadInto(&record)
		if err == nil {
			if j.prober.handle(decode[jobNotice](record.RawSample)) && due.IsZero() {
				due = time.Now().Add(rescanDelay)
			}
		} else if j.ringEnded(err) {
			return
		}
		if !due.IsZero() && !time.Now().Before(due) {
			j.prober.rescan()
			due = time.Time{}
		}
	}
}

func (j *job) collect() {
	var record ringbuf.Record
	for {
		j.events.SetDeadline(time.Now().Add(pollInterval))
		err := j.events.ReadInto(&record)
		for ; err == nil; err = j.events.ReadInto(&record) {
			j.timeline.add(decode[jobEvent](record.RawSample))
		}
		if j.ringEnded(err) {
			return
		}
	}
}

func (j *job) ringEnded(err error) bool {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	if !errors.Is(err, ringbuf.ErrFlushed) {
		j.log.notef("the trace ends early: %v", err)
	}
	return true
}

// decode copies a sample into the struct that bpf2go laid out to match it. The
// tracer shares its cores with the job, so reflection would cost the job time.
func decode[T jobEvent | jobNotice](sample []byte) (value T) {
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&value)), unsafe.Sizeof(value)), sample)
	return value
}

// finish detaches from the job, which may still be running, and fills in r.
func (j *job) finish(r *tracereport.Record) {
	// In this order, nothing is left stopped: once the probes are gone no hold can
	// begin, and every one that has begun is in the ring.
	_ = j.objects.Holding.Set(uint32(0)) // only shortens the last holds
	closeAll(j.tracepoints)
	j.tracepoints = nil
	j.prober.detach()
	_ = errors.Join(j.notices.Flush(), j.events.Flush()) // these fail only once closed
	j.following.Wait()
	j.collecting.Wait()

	j.cut(r)
	j.release()
}

func (j *job) release() {
	closeAll(j.tracepoints)
	for _, ring := range []*ringbuf.Reader{j.notices, j.events} {
		if ring != nil {
			_ = ring.Close()
		}
	}
	_ = j.objects.Close()
}

// cut gives r the figures so far, at any time. All are totals since the start, but
// for the spans: those that are over are handed out once, and the last open of
// r.Spans are copies of those that are not. A process keeps its index.
func (j *job) cut(r *tracereport.Record) (open int) {
	open = j.timeline.cut(r)
	var (
		flow  jobFlow
		total jobTotal
	)
	totals := j.objects.Totals.Iterate()
	for totals.Next(&flow, &total) {
		r.Flows = append(r.Flows, tracereport.Flow{
			Process: int(flow.Process), Name: int(flow.Call), Target: int(flow.Peer),
			Calls: total.Calls, Bytes: total.Bytes, Unsized: total.Unsized,
		})
		r.Dropped.Sizes += total.Unsized
		if flow.Peer == tracereport.UnknownTarget {
			r.Dropped.Targets += total.Calls
		}
	}
	if err := totals.Err(); err != nil {
		j.log.notef("the totals are incomplete: %v", err)
	}
	j.prober.list(r)
	r.Dropped.Events = readCounter(j.log, j.objects.LostEvents)
	r.Dropped.Counts += readCounter(j.log, j.objects.LostCounts)
	r.Dropped.Processes = readCounter(j.log, j.objects.LostProcesses)
	return open
}

// list gives r the processes worth showing, and turns the ids in its flows and
// spans into their indexes.
func (pr *prober) list(r *tracereport.Record) {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	active := make([]bool, len(pr.all))
	for _, f := range r.Flows {
		active[f.Process] = true
	}
	for _, s := range r.Spans {
		active[s.Process] = true
	}
	for id, p := range pr.all {
		if active[id] && p.late {
			pr.log.notef("some processes were probed while already running; their earlier calls are not counted")
		}
		if active[id] && p.untimed != "" {
			pr.log.notef("%s", p.untimed)
		}
		if p.index < 0 && (active[id] || p.hasMPI && p.Rank >= 0 && !p.forked) {
			p.index, pr.shown = len(pr.shown), append(pr.shown, p)
		}
	}
	withMPI := 0
	for _, p := range pr.shown {
		if p.hasMPI {
			withMPI++
		}
	}
	for _, p := range pr.shown {
		pr.askRank(p)
		listed := p.Process
		if p.hasMPI && p.Rank < 0 && withMPI == 1 {
			listed.Rank = 0 // started without a launcher
		} else if p.hasMPI && p.Rank < 0 {
			pr.log.notef("the ranks of some processes are unknown, so only the job's totals include them")
		}
		r.Processes = append(r.Processes, listed)
	}
	for i := range r.Flows {
		r.Flows[i].Process = pr.all[r.Flows[i].Process].index
	}
	for i := range r.Spans {
		r.Spans[i].Process = int32(pr.all[r.Spans[i].Process].index)
	}
}
