package mpitest

import (
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
)

// Cluster makes a private cluster with that many nodes, which goes away with the
// test. Without root the test is [Unavailable]. In a rank it returns nil.
func Cluster(t testing.TB, nodes int) *hosts.Cluster {
	t.Helper()
	if InRank() {
		return nil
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

// On returns the Env for a job, or for the rmastore command, that is started
// from outside the cluster and runs on its nodes; slots are as for
// [hosts.Cluster.Slots]. A command that takes --hosts is better started inside,
// with [hosts.Cluster.Command].
func On(t testing.TB, cluster *hosts.Cluster, slots ...int) (env []string) {
	t.Helper()
	if InRank() {
		return nil
	}
	launcher := Launcher(t)
	wrapped, err := cluster.Wrap(launcher.Path)
	if err != nil {
		t.Fatal(err)
	}
	option := "-hosts "
	if launcher.Kind == launch.OpenMPI {
		option = "--bind-to none --host "
	}
	return append(cluster.Env(), "RMASTORE_MPIRUN="+wrapped, "RMASTORE_MPIRUN_ARGS="+option+cluster.Slots(slots...))
}

// Nodes is [On] a new cluster, with one node for each element of slots.
func Nodes(t testing.TB, slots ...int) (env []string) {
	t.Helper()
	return On(t, Cluster(t, len(slots)), slots...)
}
