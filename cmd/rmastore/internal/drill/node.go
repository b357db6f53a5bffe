package drill

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/base/resident"
)

// endPatience is how long the survivors wait for the supervisor to end the job.
const endPatience = 2 * time.Minute

// daemons are the programs through which launchers start ranks on other nodes.
var daemons = []string{"orted", "prted", "hydra_pmi_proxy"}

// sameHost compares host names, of which one may lack its domain.
func sameHost(a, b string) bool {
	a, b = strings.ToLower(a)+".", strings.ToLower(b)+"."
	return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
}

// checkNodes refuses a plan that kills a node which is not in the job, or every rank.
func (r *rank) checkNodes() error {
	var hosts []string
	survivors := 0
	for rank, p := range r.peers {
		if !slices.Contains(hosts, p.Host) {
			hosts = append(hosts, p.Host)
		}
		if !slices.Contains(r.Kill, rank) && !slices.ContainsFunc(r.KillNodes, func(node string) bool { return sameHost(node, p.Host) }) {
			survivors++
		}
	}
	for _, node := range r.KillNodes {
		if !slices.ContainsFunc(hosts, func(host string) bool { return sameHost(node, host) }) {
			return usagef("--kill-node %s has none of the ranks; they are on %s", node, strings.Join(hosts, ", "))
		}
	}
	if survivors == 0 {
		return usagef("--kill-node leaves no rank alive; give --hosts another node")
	}
	return nil
}

// launchDaemon finds the nearest ancestor of this process that is a launcher's
// daemon. There is none on mpirun's own node, and Slurm's is not ours to kill.
func launchDaemon() (pid int, name string) {
	for pid = os.Getppid(); pid > 1; {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		open, end := strings.IndexByte(string(stat), '('), strings.LastIndexByte(string(stat), ')')
		if err != nil || open < 0 || end < open {
			break
		}
		name = string(stat[open+1 : end])
		if slices.Contains(daemons, name) {
			return pid, name
		}
		var state string
		if _, err := fmt.Sscan(string(stat[end+1:]), &state, &pid); err != nil || slices.Contains(launchers, name) {
			break
		}
	}
	return 0, ""
}

// launchers end the search for a daemon: any above them belongs to another job.
var launchers = []string{"mpirun", "mpiexec", "orterun", "prterun", "mpiexec.hydra", "slurmstepd"}

// dropCopies removes this process's resident files. They would outlast its death,
// and the drill would then show nothing about the other copies.
func dropCopies() error {
	dir, err := filepath.EvalSymlinks(resident.FromEnvironment().Path())
	if err != nil {
		return err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	descriptors, _ := filepath.Glob("/proc/self/fd/*") // the pattern is sound
	removed := 0
	for _, descriptor := range descriptors {
		// A process keeps open the file that marks an arena as its own.
		path, _ := os.Readlink(descriptor)
		arena, owned := strings.CutSuffix(filepath.Base(path), ".owner")
		if !owned || filepath.Dir(path) != dir {
			continue
		}
		for _, file := range files {
			if strings.HasPrefix(file.Name(), arena+".") {
				if err := os.Remove(filepath.Join(dir, file.Name())); err != nil {
					return err
				}
				removed++
			}
		}
	}
	if removed == 0 {
		return fmt.Errorf("a victim finds no copies of its own in %s", dir)
	}
	return nil
}

// dieWith kills this process, and first the daemon if there is one.
func dieWith(daemon int) {
	if now, _ := launchDaemon(); daemon > 0 && now == daemon { // another rank may have been quicker
		_ = syscall.Kill(daemon, syscall.SIGKILL)
	}
	die()
}

// awaitEnd waits to be killed. A rank that exited with a status instead would
// look like a program that failed by itself, which is not restarted.
func awaitEnd() error {
	signal.Reset(syscall.SIGTERM, syscall.SIGINT)
	time.Sleep(endPatience)
	return errors.New("the victims are dead, but nothing has ended the job")
}
