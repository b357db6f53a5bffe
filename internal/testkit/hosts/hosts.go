// Package hosts makes a private cluster out of Linux namespaces, in which a
// host can be killed or unplugged. It needs root, and knows no MPI.
//
// A cluster has a login host and the hosts node0, node1 and so on, joined by a
// bridge that reaches nothing else. Each has its own name, address, /dev/shm and
// TMPDIR, which last as long as it does; each node also has its own process ids.
// All share the rest of the file system. The ssh on their PATH is a stand-in
// that talks to the nodes over that bridge.
//
// The program that imports this package is started again to play ssh and its
// server, so its file must stay in place while a cluster lasts.
package hosts

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Login is the name of the host on which commands start. It cannot be lost.
const Login = "login"

// privateTemp is TMPDIR on every host.
const privateTemp = "/run/tmp"

// patience bounds the waits for the kernel and for a cluster's own scripts.
const patience = time.Minute

//go:embed hosts.sh
var script []byte

// A Cluster is a set of running hosts. Any number can exist at once.
type Cluster struct {
	dir    string
	keeper *exec.Cmd
	leash  io.Closer // the keeper ends everything when this closes, or this process dies
	nodes  []string
	env    []string // what Slurm adds
	hosts  map[string]*host
}

// Start returns a cluster with that many nodes, ready for logins.
func Start(nodes int) (_ *Cluster, err error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("making network namespaces needs root")
	}
	c := &Cluster{hosts: map[string]*host{}}
	for n := range nodes {
		c.nodes = append(c.nodes, "node"+strconv.Itoa(n))
	}
	if c.dir, err = os.MkdirTemp("", "rmastore-hosts-"); err != nil {
		return nil, err
	}
	if err := c.boot(); err != nil {
		log, _ := os.ReadFile(filepath.Join(c.dir, "log")) // absent if the keeper never started
		return nil, errors.Join(fmt.Errorf("cannot make hosts out of namespaces: %w: %s", err, log), c.Close())
	}
	return c, nil
}

func (c *Cluster) boot() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := os.Mkdir(c.bin(), 0o700); err != nil {
		return err
	}
	if err := writeScript(filepath.Join(c.dir, "hosts.sh"), string(script)); err != nil {
		return err
	}
	log, err := os.Create(filepath.Join(c.dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	reports, reporter, err := os.Pipe()
	if err != nil {
		return err
	}
	defer func() { _ = reports.Close() }()

	keeper := exec.Command("unshare", "--net", "--mount", "--uts", filepath.Join(c.dir, "hosts.sh"), "login", self, strconv.Itoa(len(c.nodes)))
	keeper.Env = append(os.Environ(), c.path())
	keeper.Stdout, keeper.Stderr = reporter, log
	keeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // outlives a signal to our group, to clear up
	if c.leash, err = keeper.StdinPipe(); err == nil {
		err = keeper.Start()
	}
	if _ = reporter.Close(); err != nil {
		return err
	}
	c.keeper = keeper

	if err := reports.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	for range len(c.nodes) + 1 {
		h := new(host)
		if _, err := fmt.Fscanln(reports, &h.name, &h.first); err != nil {
			return err
		}
		c.hosts[h.name] = h
	}
	for _, h := range c.hosts {
		if err := h.survey(); err != nil {
			return err
		}
	}
	// Called from outside the cluster, ssh starts from the login host.
	return writeScript(filepath.Join(c.bin(), "ssh"), fmt.Sprintf(
		"#!/bin/sh\n[ ! -e /run/login.boot ] || exec %[1]s %[2]s \"$@\"\nexec %[3]s %[1]s %[2]s \"$@\"\n",
		quote(self), asClient, quote(c.enter(Login)...)))
}

// Close kills every process of the cluster and removes it.
func (c *Cluster) Close() (err error) {
	if c.keeper != nil {
		_ = c.leash.Close()
		err = c.keeper.Wait()
		c.keeper = nil
	}
	return errors.Join(err, os.RemoveAll(c.dir))
}

// Nodes returns the names of the nodes, lost ones included.
func (c *Cluster) Nodes() []string { return c.nodes }

// Slots returns a host list such as "node0:2,node1:2". One count stands for
// every node; several stand for the first nodes in turn.
func (c *Cluster) Slots(counts ...int) string {
	var list []string
	for n, name := range c.nodes {
		if len(counts) == 1 || n < len(counts) {
			list = append(list, fmt.Sprintf("%s:%d", name, counts[n%len(counts)]))
		}
	}
	return strings.Join(list, ",")
}

func (c *Cluster) bin() string { return filepath.Join(c.dir, "bin") }

func (c *Cluster) path() string { return "PATH=" + c.bin() + ":" + os.Getenv("PATH") }

// Env returns what a launcher needs in its environment to start ranks here:
// ssh on PATH, the adapter's name, and manners for hosts that share their cores.
func (c *Cluster) Env() []string {
	return append([]string{
		c.path(),
		"OMPI_ALLOW_RUN_AS_ROOT=1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
		"OMPI_MCA_mpi_yield_when_idle=1",
		"OMPI_MCA_hwloc_base_binding_policy=none", "PRTE_MCA_hwloc_default_binding_policy=none",
		"I_MPI_PIN=0", "I_MPI_HYDRA_IFACE=eth0", "FI_TCP_IFACE=eth0",
	}, c.env...)
}

// enter returns the words that run a command on a host, in the current directory.
func (c *Cluster) enter(name string) []string {
	words := []string{"nsenter", "--target", strconv.Itoa(c.host(name).first), "--net", "--mount", "--uts", "--wd=."}
	if name != Login {
		words = append(words, "--ipc", "--pid")
	}
	return append(words, "env", "TMPDIR="+privateTemp)
}

// Command returns a command that runs on the login host, with [Cluster.Env]
// added to this process's environment. Its Process is the program itself.
func (c *Cluster) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	return c.CommandOn(ctx, Login, program, args...)
}

// CommandOn is Command for any host. On a node its Process is only the
// program's parent; find the program with [Cluster.Processes].
func (c *Cluster) CommandOn(ctx context.Context, host, program string, args ...string) *exec.Cmd {
	words := append(append(c.enter(host), program), args...)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Env = append(os.Environ(), c.Env()...)
	cmd.WaitDelay = 2 * time.Second // what it leaves behind may hold its output open
	return cmd
}

// Wrap returns the path of a script, of the same name as program, that runs it
// on the login host. It lets a process outside the cluster launch into it.
func (c *Cluster) Wrap(program string) (string, error) {
	path := filepath.Join(c.dir, filepath.Base(program))
	return path, writeScript(path, fmt.Sprintf("#!/bin/sh\n[ ! -e /run/login.boot ] || exec %[1]s \"$@\"\nexec %[2]s %[1]s \"$@\"\n",
		quote(program), quote(c.enter(Login)...)))
}

// writeScript keeps other goroutines from forking meanwhile: a child that had
// inherited the open file would make running it fail with ETXTBSY.
func writeScript(path, text string) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return os.WriteFile(path, []byte(text), 0o700)
}

func quote(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}
