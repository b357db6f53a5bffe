package mpitest

import (
	"os"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// Cluster makes a private cluster with that many nodes, which goes away with the
// test. Without root the test is skipped. In a rank it returns nil.
func Cluster(t testing.TB, nodes int) *hosts.Cluster {
	t.Helper()
	if InRank() {
		return nil
	}
	if os.Geteuid() != 0 {
		t.Skip("making hosts out of namespaces needs root")
	}
	cluster, err := hosts.Start(nodes)
	if err != nil {
		Unavailable(t, err.Error())
	}
	t.Cleanup(func() {
		if err := cluster.Close(); err != nil {
			t.Errorf("removing the cluster: %v", err)
		}
	})
	return cluster
}

// Slurm is [Cluster] with a real Slurm on it, whose nodes have that many CPUs.
func Slurm(t testing.TB, nodes, cpus int) *hosts.Cluster {
	t.Helper()
	cluster := Cluster(t, nodes)
	if err := hosts.HaveSlurm(); err != nil {
		if os.Getenv("RMASTORE_TEST_ULFM") != "" {
			t.Skipf("the tier of Open MPI 5 may hide the host's packages: %v", err)
		}
		Unavailable(t, err.Error())
	}
	if err := cluster.StartSlurm(cpus); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(cluster.SlurmLogs())
		}
	})
	return cluster
}

// On returns the Env for a job, or for the rmastore command, that is started
// from outside the cluster and runs on its nodes; slots are as for
// [hosts.Cluster.Slots]. A command that takes --hosts is better started inside,
// with [hosts.Cluster.Command].
func On(t testing.TB, cluster *hosts.Cluster, slots ...int) (env []string) {
	t.Helper()
	if InRank() {
		return nil
	}
	Launcher(t)
	env, err := trial.LaunchEnv(cluster, slots...)
	if err != nil {
		t.Fatal(err)
	}
	return env
}

// Nodes is [On] a new cluster, with one node for each element of slots.
func Nodes(t testing.TB, slots ...int) (env []string) {
	t.Helper()
	return On(t, Cluster(t, len(slots)), slots...)
}
