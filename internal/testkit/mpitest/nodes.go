package mpitest

import (
	"bufio"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
)

//go:embed nodes.sh
var nodesScript []byte

// Nodes makes one host for each element of slots, named node0, node1 and so on,
// with that many slots. It returns the Env for a job, or for the rmastore
// command, that runs on them.
//
// The hosts are namespaces joined by a bridge that reaches nothing else. They
// share the file system, and go away with the test. This needs root and Open MPI.
func Nodes(t testing.TB, slots ...int) (env []string) {
	t.Helper()
	if InRank() {
		return nil
	}
	launcher := Launcher(t)
	if launcher.Kind != launch.OpenMPI {
		t.Skipf("test nodes are not set up for %v", launcher)
	}
	if os.Geteuid() != 0 {
		Unavailable(t, "making network namespaces needs root")
	}

	// One script plays each part, by the name that it is called by.
	dir := t.TempDir()
	for _, part := range []string{"cluster", "mpirun", "login"} {
		if err := os.WriteFile(filepath.Join(dir, part), nodesScript, 0o700); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Symlink(launcher.Path, filepath.Join(dir, "launcher")); err != nil {
		t.Fatal(err)
	}
	startCluster(t, dir, len(slots))

	var hosts []string
	for node, count := range slots {
		hosts = append(hosts, fmt.Sprintf("node%d:%d", node, count))
	}
	return []string{
		"RMASTORE_MPIRUN=" + filepath.Join(dir, "mpirun"),
		fmt.Sprintf("RMASTORE_MPIRUN_ARGS=--host %s --bind-to none --mca plm_rsh_agent '%s' --mca plm_rsh_no_tree_spawn 1",
			strings.Join(hosts, ","), filepath.Join(dir, "login")),
		"OMPI_MCA_mpi_yield_when_idle=1",
	}
}

// startCluster returns once the hosts are up. They last until the script's standard input closes.
func startCluster(t testing.TB, dir string, nodes int) {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("unshare", "--net", "--mount", filepath.Join(dir, "cluster"), strconv.Itoa(nodes))
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		Unavailable(t, err.Error())
	}
	stop := func() error {
		_ = stdin.Close()
		return cmd.Wait()
	}
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		Unavailable(t, fmt.Sprintf("cannot make network namespaces: %v: %s", stop(), &stderr))
	}
	t.Cleanup(func() {
		if err := stop(); err != nil {
			t.Errorf("removing the nodes: %v: %s", err, &stderr)
		}
	})
}
