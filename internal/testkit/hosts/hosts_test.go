package hosts_test

import (
	"context"
	"errors"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// shell runs a script on the login host.
func shell(t *testing.T, c *hosts.Cluster, script string) (output string, status int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	text, err := c.Command(ctx, "sh", "-c", script).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else if err != nil {
		t.Fatal(err)
	}
	return string(text), status
}

func TestEachHostKeepsItsOwnMemory(t *testing.T) {
	c, other := mpitest.Cluster(t, 2), mpitest.Cluster(t, 2)
	output, status := shell(t, c, `echo kept | ssh -x node0 'cat >/dev/shm/file' &&
		SECRET=1 ssh -n node1 'uname -n; echo "[$SECRET]"; ls /dev/shm; ssh node0 cat /dev/shm/file; exit 7'`)
	if want := "node1\n[]\nkept\n"; output != want || status != 7 {
		t.Errorf("got %q and status %d, want %q and 7", output, status, want)
	}
	if left := c.Leftovers(0); !slices.Equal(left, []string{"node0: /dev/shm/file"}) {
		t.Errorf("left: %q", left)
	}
	if left := other.Leftovers(0); left != nil {
		t.Errorf("left in another cluster: %q", left)
	}
}

func TestLosingHosts(t *testing.T) {
	c := mpitest.Cluster(t, 3)
	shell(t, c, `for n in 0 1 2; do ssh node$n 'touch /dev/shm/file; sleep 600 >/dev/null 2>&1 &'; done`)
	if err := errors.Join(c.Kill("node0"), c.Unplug("node1")); err != nil {
		t.Fatal(err)
	}
	if files, processes := c.Files("node0"), c.Processes("node0"); files != nil || processes != nil {
		t.Errorf("the killed host has %v and %v", files, processes)
	}
	for host, want := range map[string]string{"node0": "refused", "node1": "timed out"} {
		if output, status := shell(t, c, "ssh -o ConnectTimeout=1 "+host+" true"); status != 255 || !strings.Contains(output, want) {
			t.Errorf("ssh %s: status %d, %q; want %q", host, status, output, want)
		}
	}
	if left := c.Leftovers(0); len(left) != 2 || !strings.HasPrefix(left[0], "node2: process") {
		t.Errorf("left: %q; want node2's process and file", left)
	}

	if err := c.Replug("node1"); err != nil {
		t.Fatal(err)
	}
	if output, _ := shell(t, c, "ssh node1 ls /dev/shm"); output != "file\n" {
		t.Errorf("back again, the host has %q", output)
	}
	if err := errors.Join(c.Unplug("node1"), c.Close()); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(time.Minute); c.Processes("node1") != nil || c.Processes("node2") != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("processes outlive the cluster")
		}
	}
}
