package agent

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// process is what /proc tells of one.
type process struct {
	pid, parent, group int
	name               string
	state              byte
	born               uint64 // tells it from a later process with its pid
	gone               bool   // it has closed its files, and awaits only its parent
	dying              bool   // it has been killed or is exiting
}

func readProcess(pid int) (process, bool) { return readStat("/proc/" + strconv.Itoa(pid) + "/stat") }

func readStat(path string) (process, bool) {
	text, _ := os.ReadFile(path)
	open, end := bytes.IndexByte(text, '('), bytes.LastIndexByte(text, ')')
	if open < 1 || end < open {
		return process{}, false
	}
	fields := strings.Fields(string(text[end+1:]))
	if len(fields) < 29 {
		return process{}, false
	}
	// The numbers are those of proc_pid_stat(5).
	field := func(number int) uint64 {
		value, _ := strconv.ParseUint(fields[number-3], 10, 64)
		return value
	}
	const exitingOrSignalled = 0x4 | 0x400
	p := process{parent: int(field(4)), group: int(field(5)), name: string(text[open+1 : end]), state: fields[0][0], born: field(22)}
	p.pid, _ = strconv.Atoi(string(text[:open-1]))
	// A process shows as a zombie once its first thread has ended.
	p.gone = (p.state == 'Z' || p.state == 'X') && field(20) <= 1
	p.dying = p.gone || field(9)&exitingOrSignalled != 0 || field(31)&(1<<(syscall.SIGKILL-1)) != 0
	return p, true
}

// now returns the process as it is by now, unless it is gone.
func (p process) now() (process, bool) {
	later, ok := readProcess(p.pid)
	return later, ok && later.born == p.born && !later.gone
}

func (p process) signal(signal syscall.Signal) {
	if _, alive := p.now(); alive {
		_ = syscall.Kill(p.pid, signal) // it may end at any moment
	}
}

// carries reports whether the process started with a variable whose value has
// that prefix. One with another host name is another host's, in a container.
func (p process) carries(variable, prefix string) bool {
	dir := "/proc/" + strconv.Itoa(p.pid)
	environment, _ := os.ReadFile(dir + "/environ")
	if !bytes.Contains(append([]byte{0}, environment...), []byte("\x00"+variable+"="+prefix)) {
		return false
	}
	theirs, _ := os.Readlink(dir + "/ns/uts")
	ours, _ := os.Readlink("/proc/self/ns/uts")
	return theirs == ours
}

// family returns the living processes that match, and all their descendants.
func family(match func(process) bool) []process {
	const kernelThreads = 2
	var found []process
	children := map[int][]process{}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == os.Getpid() {
			continue
		}
		switch p, ok := readProcess(pid); {
		case !ok || p.gone || p.parent == kernelThreads && p.group == 0:
		case match(p):
			found = append(found, p)
		default:
			children[p.parent] = append(children[p.parent], p)
		}
	}
	for i := 0; i < len(found); i++ {
		found = append(found, children[found[i].pid]...)
	}
	return found
}

var mpichFile = regexp.MustCompile(`(?m) (/dev/shm/mpich_\w+)$`)

// unlinkMPICHFiles removes the shared memory that MPICH 5 would in MPI_Finalize.
// No setting moves it into the job's directory.
func (p process) unlinkMPICHFiles() {
	maps, _ := os.ReadFile("/proc/" + strconv.Itoa(p.pid) + "/maps")
	for _, match := range mpichFile.FindAllSubmatch(maps, -1) {
		_ = os.Remove(string(match[1])) // another rank's turn may have come first
	}
}

// killPatience allows for a process with much memory to give back.
const killPatience = time.Minute

// killFamily returns once no process of the family is left, so that none has a
// file mapped or locked. All are stopped first, so that none sees another die.
func killFamily(match func(process) bool) error {
	deadline := time.Now().Add(killPatience)
	for {
		victims := family(match)
		if len(victims) == 0 {
			return nil
		}
		for _, p := range victims {
			p.signal(syscall.SIGSTOP)
		}
		for _, p := range victims {
			p.unlinkMPICHFiles()
			p.signal(syscall.SIGKILL)
		}
		for _, p := range victims {
			for _, alive := p.now(); alive; _, alive = p.now() {
				if time.Now().After(deadline) {
					return fmt.Errorf("process %d (%s) has outlived SIGKILL by %v", p.pid, p.name, killPatience)
				}
				time.Sleep(time.Millisecond)
			}
		}
	}
}

// AwaitIdle returns when no thread of the process wants a processor, or after a
// quarter of a second. A forwarder of output that is idle has passed on all it was given.
func AwaitIdle(pid int) {
	for deadline := time.Now().Add(250 * time.Millisecond); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		busy := false
		threads, _ := filepath.Glob("/proc/" + strconv.Itoa(pid) + "/task/*/stat")
		for _, path := range threads {
			thread, _ := readStat(path)
			busy = busy || thread.state == 'R'
		}
		if !busy {
			return
		}
	}
}
