package hosts

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

type host struct {
	name     string
	first    int    // the pid of its first process, as seen from outside
	network  string // names its network namespace
	fixtures []int  // the processes that make it a host
	lost     atomic.Bool
}

func (c *Cluster) host(name string) *host {
	h := c.hosts[name]
	if h == nil {
		panic("the cluster has no host " + strconv.Quote(name))
	}
	return h
}

func proc(pid int, name string) string { return filepath.Join("/proc", strconv.Itoa(pid), name) }

// survey notes what a host that has just started consists of.
func (h *host) survey() (err error) {
	h.network, err = os.Readlink(proc(h.first, "ns/net"))
	h.fixtures = h.pids()
	return err
}

func (h *host) pids() (pids []int) {
	entries, _ := os.ReadDir("/proc") // Start has read from it
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if network, _ := os.Readlink(proc(pid, "ns/net")); network == h.network {
				pids = append(pids, pid)
			}
		}
	}
	slices.Sort(pids)
	return pids
}

func (h *host) processes() (list []Process) {
	for _, pid := range h.pids() {
		if !slices.Contains(h.fixtures, pid) {
			list = append(list, Process{Host: h.name, PID: pid, Args: readList(pid, "cmdline")})
		}
	}
	return list
}

func readList(pid int, name string) []string {
	text, _ := os.ReadFile(proc(pid, name)) // empty once the process has ended
	return strings.Split(strings.TrimSuffix(string(text), "\x00"), "\x00")
}

// A Process is something that was started on a host.
type Process struct {
	Host string
	PID  int // as this process sees it, so it can be signalled
	Args []string
}

// Name returns the last element of the program's path.
func (p Process) Name() string { return filepath.Base(p.Args[0]) }

// Getenv returns a variable of the environment that the process started with.
func (p Process) Getenv(name string) string {
	for _, pair := range readList(p.PID, "environ") {
		if value, ok := strings.CutPrefix(pair, name+"="); ok {
			return value
		}
	}
	return ""
}

func (p Process) String() string {
	return fmt.Sprintf("%s: process %d, %.200s", p.Host, p.PID, strings.Join(p.Args, " "))
}

// Processes lists what runs on a host, apart from what makes it a host.
func (c *Cluster) Processes(host string) []Process { return c.host(host).processes() }

// Path returns a name by which this process can reach a host's own file, such
// as one in its /dev/shm.
func (c *Cluster) Path(host, path string) string {
	return filepath.Join(proc(c.host(host).first, "root"), path)
}

// Files lists the files and directories in a host's /dev/shm, by their paths
// there. A killed host has none.
func (c *Cluster) Files(host string) (paths []string) {
	root := c.Path(host, "/dev/shm")
	_ = filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && path != root { // files may vanish meanwhile
			paths = append(paths, "/dev/shm"+strings.TrimPrefix(path, root))
		}
		return nil
	})
	return paths
}

// Leftovers describes the processes, and the files in /dev/shm, of every host
// that is not lost. It gives them up to grace to go away.
func (c *Cluster) Leftovers(grace time.Duration) (left []string) {
	for deadline := time.Now().Add(grace); ; time.Sleep(20 * time.Millisecond) {
		left = nil
		for _, name := range append([]string{Login}, c.nodes...) {
			if c.host(name).lost.Load() {
				continue
			}
			for _, process := range c.Processes(name) {
				left = append(left, process.String())
			}
			for _, path := range c.Files(name) {
				left = append(left, name+": "+path)
			}
		}
		if len(left) == 0 || time.Now().After(deadline) {
			return left
		}
	}
}
