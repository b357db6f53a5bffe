package trace

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// A prober places uprobes in the job's processes. Each probe is for a single
// process, so another job that maps the same library never meets a breakpoint.
type prober struct {
	log     *logbook
	start   clock
	objects *jobObjects
	multi   bool // links hold many uprobes each
	timed   bool // the calls that complete transfers are probed too

	mu        sync.Mutex
	all       []*process // by id
	live      map[int]*process
	libraries map[libraryKey]*library
	detached  bool
	closing   sync.WaitGroup
}

type process struct {
	tracereport.Process
	id     uint32
	hasMPI bool
	forked bool // it has not called exec, so its rank is only its parent's
	// starting is set from a hold at exec to the one at the entry point.
	starting bool
	late     bool // it may have called MPI before the probes were there
	stale    bool // it may have code that we have not seen

	// Probes belong to the pid and the file, so they last through an exec.
	files map[fileID]*library
	links []link.Link
	told  *jobProcess // what the kernel was last told
}

// A libraryKey survives the reuse of an inode by a rebuilt program.
type libraryKey struct {
	fileID
	modified time.Time
}

func newProber(log *logbook, start clock, objects *jobObjects, multi, timed bool) *prober {
	return &prober{
		log: log, start: start, objects: objects, multi: multi, timed: timed,
		live: map[int]*process{}, libraries: map[libraryKey]*library{},
	}
}

// adopt probes a process that was running before the trace began.
func (pr *prober) adopt(pid int) {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	p := pr.process(pid)
	p.forked = false
	pr.scan(p)
}

// handle acts on a notice from the kernel, and says whether a rescan is due.
func (pr *prober) handle(n jobNotice) bool {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	p, held := pr.process(int(n.Pid)), n.Held != 0
	switch n.Change {
	case jobChangeCHANGE_EXIT:
		p.End = pr.start.since(n.TimeNs)
		if status := syscall.WaitStatus(n.Status); status.Signaled() {
			p.Signal = unix.SignalName(status.Signal())
		}
		_ = pr.objects.Processes.Delete(n.Pid) // it is not there if it was never scanned
		delete(pr.live, p.PID)
		pr.unprobe(p)
		return false
	case jobChangeCHANGE_EXEC:
		p.forked, p.starting, p.late = false, held, p.late && !held
	case jobChangeCHANGE_CODE:
	}
	if p.stale = true; held {
		pr.scan(p)
		p.starting = n.Change == jobChangeCHANGE_EXEC
		if err := syscall.Kill(p.PID, syscall.SIGCONT); err != nil && !gone(err) {
			pr.log.notef("process %d is left stopped (%v); send it SIGCONT", p.PID, err)
		}
	}
	// One that is starting will be scanned when it reaches its entry point.
	return p.stale && !p.starting
}

func (pr *prober) process(pid int) *process {
	p := pr.live[pid]
	if p == nil {
		p = &process{id: uint32(len(pr.all)), forked: true, files: map[fileID]*library{}}
		p.Process = tracereport.Process{Node: pr.log.node, PID: pid, Rank: -1}
		pr.live[pid], pr.all = p, append(pr.all, p)
	}
	return p
}

// rescan scans the processes whose code has changed.
func (pr *prober) rescan() {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	for _, p := range pr.live {
		if p.stale && !p.starting {
			pr.scan(p)
		}
	}
}

// scan probes whatever p has mapped since it was last scanned.
func (pr *prober) scan(p *process) {
	if p.stale = false; pr.detached {
		return
	}
	mappings, err := codeMappings(p.PID)
	if err != nil || len(mappings) == 0 {
		pr.failed("some processes", err)
		return
	}
	if s, ok := readStat(p.PID); ok {
		p.Name = s.name
	}
	if rank := launcherRank(p.PID); rank >= 0 {
		p.Rank = rank
	}
	program, _ := os.Stat(procPath(p.PID, "exe")) // nil if it has just ended

	if p.told == nil {
		pr.tell(p, jobProcess{Id: p.id})
	}
	for _, m := range mappings {
		if lib := p.files[m.fileID]; lib != nil {
			pr.describeMPI(p, lib, m)
		} else if err := pr.probeFile(p, m, program != nil && inode(program) == m.inode); err != nil {
			pr.failed("calls into "+filepath.Base(m.path), err)
		}
	}
}

func (pr *prober) failed(what string, err error) {
	if err != nil && !gone(err) {
		pr.log.missing(what, err)
	}
}

// describeMPI tells the kernel how to read the handles of p's MPI, if lib is it.
func (pr *prober) describeMPI(p *process, lib *library, m mapping) {
	if lib.hasMPI {
		p.hasMPI = true
		pr.tell(p, jobProcess{
			Id: p.id, Rank: int32(max(p.Rank, 0)), SizeOffset: lib.sizeOffset,
			GroupClass: lib.relocate(lib.groupClass, m), DatatypePool: lib.relocate(lib.datatypePool, m),
		})
	}
}

// tell skips a repeat, which would wipe what the probes have added since.
func (pr *prober) tell(p *process, facts jobProcess) {
	if p.told == nil || *p.told != facts {
		p.told = &facts
		pr.failed("some processes", pr.objects.Processes.Put(uint32(p.PID), &facts))
	}
}

func (pr *prober) probeFile(p *process, m mapping, isProgram bool) error {
	file, err := m.open(p.PID)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	key := libraryKey{m.fileID, info.ModTime()}
	lib := pr.libraries[key]
	if lib == nil {
		lib = readLibrary(file)
		pr.libraries[key] = lib
	}
	p.files[m.fileID] = lib
	pr.describeMPI(p, lib, m)
	if lib.hasMPI && !p.starting {
		p.late = true
	}
	if lib.oddMarks {
		pr.log.notef("some phase marks in %s are ignored: they must be phase:begin or phase:end, with the name in a register", m.path)
	}

	var entries, returns []probe
	if isProgram && lib.entryPoint != 0 {
		entries = append(entries, probe{offset: lib.entryPoint, hook: jobHookHOOK_ENTRY_POINT})
	}
	for _, entry := range lib.entries {
		hook, completes := returnHook[entry.hook]
		if completes && pr.timed {
			returns = append(returns, probe{offset: entry.offset, hook: hook})
		}
		if !completes || pr.timed {
			entries = append(entries, entry)
		}
	}
	// The descriptor, unlike the path, is sure to be the file that was read.
	target, err := link.OpenExecutable(fmt.Sprintf("/proc/self/fd/%d", file.Fd()))
	if err != nil {
		return err
	}
	if err := pr.attach(p, entries, target.UprobeMulti, target.Uprobe); err != nil {
		return err
	}
	for _, entry := range entries {
		if layer := layerOf[entry.hook]; layer == tracereport.Phases {
			pr.log.source(layer, "USDT probes in "+m.path)
		} else if layer != "" {
			pr.log.source(layer, "uprobes in "+m.path)
		}
	}
	return pr.attach(p, returns, target.UretprobeMulti, target.Uretprobe)
}

func (pr *prober) attach(p *process, probes []probe,
	all func([]string, *ebpf.Program, *link.UprobeMultiOptions) (link.Link, error),
	one func(string, *ebpf.Program, *link.UprobeOptions) (link.Link, error),
) error {
	keep := func(l link.Link, err error) error {
		if err == nil {
			p.links = append(p.links, l)
		}
		return err
	}
	if pr.multi && len(probes) > 0 {
		options := link.UprobeMultiOptions{PID: uint32(p.PID)}
		for _, probe := range probes {
			options.Addresses = append(options.Addresses, probe.offset)
			options.RefCtrOffsets = append(options.RefCtrOffsets, probe.semaphore)
			options.Cookies = append(options.Cookies, probe.cookie(p.PID))
		}
		return keep(all(nil, pr.objects.OnProbe, &options))
	}
	for _, probe := range probes {
		options := link.UprobeOptions{PID: p.PID, Address: probe.offset, RefCtrOffset: probe.semaphore, Cookie: probe.cookie(p.PID)}
		if err := keep(one("rmastore", pr.objects.OnProbe, &options)); err != nil {
			return err
		}
	}
	return nil
}

// unprobe does not wait, since other processes may be held meanwhile.
func (pr *prober) unprobe(p *process) {
	if links := p.links; len(links) > 0 {
		pr.closing.Go(func() { closeAll(links) })
	}
	p.links, p.files = nil, nil
}

// detach removes every probe. Held processes are still woken afterwards.
func (pr *prober) detach() {
	pr.mu.Lock()
	pr.detached = true
	for _, p := range pr.live {
		pr.unprobe(p)
	}
	pr.mu.Unlock()
	pr.closing.Wait()
}
