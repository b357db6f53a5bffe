package hosts

import (
	"context"
	"fmt"
	"syscall"
	"time"
)

// Kill ends all of a node's processes at one instant, a launcher's daemon
// included, and its /dev/shm with them. Its peers' connections are reset, and
// ssh to it fails at once.
func (c *Cluster) Kill(node string) error {
	h, err := c.freeze(node)
	if err != nil {
		return err
	}
	if err := syscall.Kill(h.first, syscall.SIGKILL); err != nil {
		return fmt.Errorf("kill %s: %w", node, err)
	}
	for deadline := time.Now().Add(patience); len(h.processes()) > 0; time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("%s outlives SIGKILL: %v", node, h.processes())
		}
	}
	return nil
}

// Unplug makes a node fall silent, as a power cut does: its link goes down and
// its processes stop. Nobody is told, and ssh to it hangs.
func (c *Cluster) Unplug(node string) error {
	if _, err := c.freeze(node); err != nil {
		return err
	}
	return c.setLink(node, "down")
}

// Replug brings an unplugged node back, with its memory and its old processes.
func (c *Cluster) Replug(node string) error {
	if err := c.setLink(node, "up"); err != nil {
		return err
	}
	h := c.host(node)
	for _, pid := range h.pids() {
		_ = syscall.Kill(pid, syscall.SIGCONT) // it may have been killed meanwhile
	}
	h.lost.Store(false)
	return nil
}

// freeze stops a node's processes, so that none reports the end of another.
func (c *Cluster) freeze(node string) (*host, error) {
	h := c.host(node)
	if node == Login || h.lost.Swap(true) {
		return nil, fmt.Errorf("%s is not a running node", node)
	}
	stopped := map[int]bool{}
	for again := true; again; { // for what was forked meanwhile
		again = false
		for _, pid := range h.pids() {
			if !stopped[pid] {
				_ = syscall.Kill(pid, syscall.SIGSTOP) // it may have ended
				stopped[pid], again = true, true
			}
		}
	}
	return h, nil
}

func (c *Cluster) setLink(node, state string) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	output, err := c.Command(ctx, "sh", "-c", `PATH=$PATH:/usr/sbin:/sbin ip link set "to-$0" "$1"`, node, state).CombinedOutput()
	if err != nil {
		return fmt.Errorf("set the link of %s %s: %w: %s", node, state, err, output)
	}
	return nil
}
