package hosts

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// slurmConf lacks only the nodes. Whatever needs control groups is off. A
// silent node is given up after SlurmdTimeout.
const slurmConf = `ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=/run/slurm/munge
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm/%n
SlurmctldPidFile=/run/slurm/login.pid
SlurmdPidFile=/run/slurm/%n.pid
SlurmctldLogFile=/run/slurm/login.log
SlurmdLogFile=/run/slurm/%n.log
TmpFS=/run/tmp
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdTimeout=20
PartitionName=all Nodes=ALL Default=YES State=UP
`

// slurmPath finds daemons, which an ordinary PATH may not.
const slurmPath = "PATH=$PATH:/usr/sbin:/sbin; "

// HaveSlurm says what is missing for [Cluster.StartSlurm].
func HaveSlurm() error {
	for _, name := range []string{"munged", "slurmctld", "slurmd", "sbatch"} {
		if exec.Command("sh", "-c", slurmPath+"command -v "+name).Run() != nil {
			return fmt.Errorf("%s is not installed (on Debian: munge slurmctld slurmd slurm-client)", name)
		}
	}
	return nil
}

// StartSlurm starts the controller on the login host and a slurmd on every
// node, each with that many CPUs, and waits until all are idle. From then on
// sbatch, salloc and srun work in a [Cluster.Command]. Call it before anything else.
func (c *Cluster) StartSlurm(cpus int) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for name, text := range map[string]string{
		"slurm.conf":  fmt.Sprintf("NodeName=%s CPUs=%d\n%s", strings.Join(c.nodes, ","), cpus, slurmConf),
		"cgroup.conf": "CgroupPlugin=cgroup/v1\n", // the one for v2 wants systemd
		"munge.key":   rand.Text() + rand.Text(),
	} {
		if err := os.WriteFile(filepath.Join(c.dir, name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	c.env = append(c.env, "SLURM_CONF="+filepath.Join(c.dir, "slurm.conf"))

	run := func(host, script string) (string, error) {
		output, err := c.CommandOn(ctx, host, "sh", "-c", slurmPath+script, c.dir).CombinedOutput()
		if err != nil {
			return "", fmt.Errorf("on %s, %s: %w: %s\n%s", host, script, err, output, c.SlurmLogs())
		}
		return string(output), nil
	}
	if _, err := run(Login, `mkdir /run/slurm && cd /run/slurm && munged --force --key-file="$0/munge.key" \
		--socket="$PWD/munge" --pid-file=munge.pid --log-file=munge.log --seed-file=munge.seed && slurmctld`); err != nil {
		return err
	}
	for _, node := range c.nodes {
		if _, err := run(node, "slurmd -N "+node); err != nil {
			return err
		}
	}
	if _, err := run(Login, `until [ "$(sinfo --noheader --format=%t)" = idle ]; do sleep 0.1; done`); err != nil {
		return err
	}
	for _, h := range c.hosts {
		if err := h.survey(); err != nil {
			return err
		}
	}
	return nil
}

// SlurmLogs returns what Slurm's daemons have logged, for the report of a failure.
func (c *Cluster) SlurmLogs() string {
	var logs strings.Builder
	for _, name := range append([]string{Login}, c.nodes...) {
		text, _ := os.ReadFile(c.Path(Login, "/run/slurm/"+name+".log")) // a daemon may never have started
		fmt.Fprintf(&logs, "--- Slurm on %s\n%s", name, text)
	}
	return logs.String()
}
