package trace

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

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
	shown     []*process // those that a record lists, in its order
	live      map[int]*process
	libraries map[libraryKey]*library
	detached  bool
	closing   sync.WaitGroup
}

type process struct {
	tracereport.Process
	id      uint32
	index   int // in shown, or -1
	hasMPI  bool
	untimed string // a note, if its MPI cannot be timed
	forked  bool   // it has not called exec, so its rank is only its parent's
	// starting is set from a hold at exec to the one at the entry point.
	starting bool
	held     bool // it is stopped at this moment
	awaited  bool // it was held as it started, so it may be again when it loads MPI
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
		pr.askRank(p)
		_ = pr.objects.Processes.Delete(n.Pid) // it is not there if it was never scanned
		delete(pr.live, p.PID)
		pr.unprobe(p)
		return false
	case jobChangeCHANGE_EXEC:
		p.forked, p.starting, p.awaited, p.late = false, held, held, p.late && !held
	case jobChangeCHANGE_CODE:
		p.awaited = p.awaited && (p.starting || !held)
	}
	if p.stale = true; held {
		p.held, p.starting = true, n.Change == jobChangeCHANGE_EXEC
		pr.scan(p)
		p.held = false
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
		p = &process{id: uint32(len(pr.all)), index: -1, forked: true, files: map[fileID]*library{}}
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
	env := environment(procStrings(p.PID, "environ"))
	if rank, size := env.rank(); rank >= 0 {
		p.Rank, p.WorldSize, p.World = rank, size, env.world(func() []string { return hydraProxy(p.PID) })
	}
	program, _ := os.Stat(procPath(p.PID, "exe")) // nil if it has just ended

	if p.told == nil {
		pr.tell(p, jobProcess{Id: p.id, Rank: -1})
	}
	for _, m := range mappings {
		if lib := p.files[m.fileID]; lib != nil {
			pr.describe(p, lib, m)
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

// describe tells the kernel what lib reveals of p: how to read the handles of its
// MPI, or until it has one, where to watch for it.
func (pr *prober) describe(p *process, lib *library, m mapping) {
	facts := lib.handles
	switch {
	case lib.hasMPI && (facts.Family != jobFamilyFAMILY_UNKNOWN || p.told.Family == jobFamilyFAMILY_UNKNOWN):
		p.hasMPI = true
		for _, address := range []*uint64{&facts.GroupClass, &facts.EmptyRequest, &facts.DatatypePool, &facts.WindowPool} {
			*address = lib.relocate(*address, m)
		}
		if p.untimed = ""; pr.timed && lib.untimed == "" {
			facts.Timed = 1
		} else if pr.timed {
			p.untimed = "transfers through " + m.path + " are not timed: " + lib.untimed
		}
	case lib.rDebug != 0 && p.awaited && !p.hasMPI && !p.starting:
		facts.R_debug = lib.relocate(lib.rDebug, m)
	default:
		return
	}
	facts.Id, facts.Rank = p.id, int32(p.Rank)
	pr.tell(p, facts)
}

// askRank takes the rank that the probes found in MPI's objects, if no launcher gave one.
func (pr *prober) askRank(p *process) {
	var facts jobProcess
	if p.hasMPI && p.Rank < 0 && pr.objects.Processes.Lookup(uint32(p.PID), &facts) == nil && facts.Id == p.id {
		p.Rank = int(facts.Rank)
		p.told.Rank = facts.Rank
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
	if p.awaited && strings.HasPrefix(filepath.Base(m.path), "libmpi") {
		// The loader will wait for the probes, unless it is told of an MPI first.
		defer pr.describe(p, lib, m)
	} else {
		pr.describe(p, lib, m)
		p.late = p.late || lib.hasMPI && !p.held
	}
	if lib.oddMarks {
		pr.log.notef("some phase marks in %s are ignored: they must be phase:begin or phase:end, with the name in a register", m.path)
	}

	var probes []probe
	if isProgram && lib.entryPoint != 0 {
		probes = append(probes, probe{offset: lib.entryPoint, hook: jobHookHOOK_ENTRY_POINT})
	}
	// In a running process, no transfer may be seen before its completion can be.
	for _, timing := range []bool{true, false} {
		for _, probe := range lib.probes {
			if onlyTimes(probe.hook) == timing && (!timing || pr.timed && lib.untimed == "") {
				probes = append(probes, probe)
			}
		}
	}
	// The descriptor, unlike the path, is sure to be the file that was read.
	target, err := link.OpenExecutable(fmt.Sprintf("/proc/self/fd/%d", file.Fd()))
	if err != nil {
		return err
	}
	if err := pr.attach(p, target, probes); err != nil {
		return err
	}
	for _, probe := range probes {
		if layer := layerOf[probe.hook]; layer == tracereport.Phases || probe.hook == jobHookHOOK_READS {
			pr.log.source(layer, "USDT probes in "+m.path)
		} else if layer != "" {
			pr.log.source(layer, "uprobes in "+m.path)
		}
	}
	return nil
}

func (pr *prober) attach(p *process, target *link.Executable, probes []probe) error {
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
		return keep(target.UprobeMulti(nil, pr.objects.OnProbe, &options))
	}
	for _, probe := range probes {
		options := link.UprobeOptions{PID: p.PID, Address: probe.offset, RefCtrOffset: probe.semaphore, Cookie: probe.cookie(p.PID)}
		if err := keep(target.Uprobe("rmastore", pr.objects.OnProbe, &options)); err != nil {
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
		pr.askRank(p)
		pr.unprobe(p)
	}
	pr.mu.Unlock()
	pr.closing.Wait()
}
