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
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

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
	multi := !config.perfEvents && features.HaveBPFLinkUprobeMulti() == nil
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
	}
	namespace, err := pidNamespace()
	if err != nil {
		return err
	}
	err = loadPrograms(spec, map[string]any{
		jobVarSleepable:    multi,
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

// adopt takes in a running process and its descendants. The kernel adds the
// children of members, so looking again until nothing is new misses none.
func (j *job) adopt(root int) {
	// For each process met, whether its children are ours to find.
	search := map[int]bool{os.Getpid(): false}
	for fresh := []int{root}; len(fresh) > 0; {
		for _, pid := range fresh {
			err := j.objects.Job.Update(uint32(pid), jobMemberMEMBER_RUNNING, ebpf.UpdateNoExist)
			if search[pid] = err == nil; err == nil {
				j.prober.adopt(pid)
			} else if !errors.Is(err, ebpf.ErrKeyExist) {
				j.log.missing("some processes", err)
			}
		}
		fresh = nil
		for parent, pids := range children() {
			for _, pid := range pids {
				if _, met := search[pid]; search[parent] && !met {
					fresh = append(fresh, pid)
				}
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

	j.report(r)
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

// report numbers the processes worth showing, and gives r their figures.
func (j *job) report(r *tracereport.Record) {
	r.Names, r.Spans = j.timeline.names, j.timeline.spans
	var (
		flow  jobFlow
		total jobTotal
	)
	totals := j.objects.Totals.Iterate()
	for totals.Next(&flow, &total) {
		r.Flows = append(r.Flows, tracereport.Flow{
			Process: int(flow.Process), Name: int(flow.Call), Target: int(flow.Peer), Calls: total.Calls, Bytes: total.Bytes,
		})
	}
	if err := totals.Err(); err != nil {
		j.log.notef("the totals are incomplete: %v", err)
	}

	all := j.prober.all
	active := make([]bool, len(all))
	for _, f := range r.Flows {
		active[f.Process] = true
	}
	for _, s := range r.Spans {
		active[s.Process] = true
	}
	index := make([]int, len(all))
	for id, p := range all {
		if active[id] && p.late {
			j.log.notef("some processes were probed while already running; their earlier calls are not counted")
		}
		if active[id] && p.hasMPI && p.Rank < 0 {
			p.Rank = 0 // started without a launcher
		}
		if active[id] || p.hasMPI && p.Rank >= 0 && !p.forked {
			index[id] = len(r.Processes)
			r.Processes = append(r.Processes, p.Process)
		}
	}
	for i := range r.Flows {
		r.Flows[i].Process = index[r.Flows[i].Process]
	}
	for i := range r.Spans {
		r.Spans[i].Process = int32(index[r.Spans[i].Process])
	}

	r.Dropped.Spans = j.timeline.omitted
	r.Dropped.Events = readCounter(j.log, j.objects.LostEvents)
	r.Dropped.Counts += readCounter(j.log, j.objects.LostCounts)
	r.Dropped.Processes = readCounter(j.log, j.objects.LostProcesses)
	r.Dropped.Sizes = readCounter(j.log, j.objects.UnsizedCalls)
	if readCounter(j.log, j.objects.UntranslatedCalls) > 0 {
		j.log.notef("with this MPI, a target is a rank in its window's group, which may differ from its rank in MPI_COMM_WORLD")
	}
}
