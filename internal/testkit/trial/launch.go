package trial

import (
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
)

// LaunchEnv returns the environment with which a job that is launched from
// outside a cluster runs on its nodes; slots are as for [hosts.Cluster.Slots].
func LaunchEnv(cluster *hosts.Cluster, slots ...int) ([]string, error) {
	launcher, err := launch.Detect()
	if err != nil {
		return nil, err
	}
	wrapped, err := cluster.Wrap(launcher.Path)
	option := "-hosts "
	if launcher.Kind == launch.OpenMPI {
		option = "--bind-to none --host "
	}
	return append(cluster.Env(), "RMASTORE_MPIRUN="+wrapped, "RMASTORE_MPIRUN_ARGS="+option+cluster.Slots(slots...)), err
}
