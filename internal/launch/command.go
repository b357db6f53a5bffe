package launch

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch/agent"
	"github.com/rmastore/rmastore/internal/launch/hosts"
)

// What every rank is told.
const (
	// AttemptVariable is 0 in the first start of a job, and counts the restarts.
	AttemptVariable = "RMASTORE_ATTEMPT"
	// RanksVariable is the number of ranks that were started.
	RanksVariable = "RMASTORE_RANKS"
	// MissingVariable is how many fewer those are than were asked for.
	MissingVariable = "RMASTORE_RANKS_MISSING"
	// ScratchVariable names a directory on the rank's host that is emptied when
	// the attempt ends. It is empty unless every host has one.
	ScratchVariable = "RMASTORE_SCRATCH"
)

// command returns the launcher's command for this attempt.
func (a *attempt) command() (*exec.Cmd, error) {
	setup, job := a.fleet.setup, a.job
	job.Ranks = len(a.ledger.ranks)
	job.Env = slices.Concat(ownVariables(), job.Env, []string{
		AttemptVariable + "=" + strconv.Itoa(a.number),
		RanksVariable + "=" + strconv.Itoa(job.Ranks),
		MissingVariable + "=" + strconv.Itoa(max(a.job.Ranks-job.Ranks, 0)),
		agent.LaunchVariable + "=" + a.ledger.mark,
	})
	if setup.Resident.Name != "" {
		job.Env = append(job.Env, resident.JobVariable+"="+setup.Resident.Name, resident.DirVariable+"="+setup.Resident.Dir)
	}
	if a.placement != nil && a.fleet.copiesLost(a.hosts) {
		job.Env = append(job.Env, resident.LostVariable+"=1")
	}

	covered := a.covered()
	where := site{local: covered && job.local(), machine: thisMachine(), slots: hosts.Slots(a.hosts)}
	var abandoned string
	if covered {
		where.scratch, where.sessions = setup.Scratch, setup.Scratch
	} else if a.launcher.Kind == OpenMPI && a.launcher.MPI.Needs(quirk.StaleSession) {
		// A daemon makes it where no agent has, and leaves it there empty.
		where.sessions, abandoned = setup.Scratch, strings.TrimSuffix(setup.Scratch, setup.Run)
	}
	job.Env = append(job.Env, ScratchVariable+"="+where.scratch)
	if a.placement != nil && (!job.local() || a.launcher.Kind == Other) {
		if a.launcher.Kind != Other {
			job.LauncherArgs = withoutHostOptions(job.LauncherArgs)
		}
		where.placement, where.hostfile = a.placement, filepath.Join(setup.Scratch, "hosts")
		if err := os.WriteFile(where.hostfile, hostfile(a.launcher.Kind, a.placement), 0o600); err != nil {
			return nil, err
		}
	}
	args, env := commandLine(a.launcher, a.library, job, where)

	var phases string
	if setup.Traced {
		phases = filepath.Join(setup.Scratch, agent.PhaseFIFO)
	}
	script := watcher{
		mark: a.ledger.mark, fifo: filepath.Join(setup.Scratch, agent.FIFO), expected: covered, abandoned: abandoned,
		linger: a.launcher.Kind == OpenMPI && a.launcher.Major >= 5, hold: job.OnDeath == Restart, phases: phases, program: job.Program,
	}.script()
	switch a.launcher.Kind {
	case Other:
		// It may not pass on the environment.
		args = append(args, "/bin/sh", "-c", "export "+quote(env...)+"\n"+script, "rmastore-rank")
	case OpenMPI:
		args = append(args, "-x", watcherVariable)
		fallthrough
	default:
		args, env = append(args, watcherCommand...), append(env, watcherVariable+"="+script)
	}
	cmd := exec.Command(a.launcher.Path, args...)
	cmd.Env = append(os.Environ(), env...)
	if where.placement != nil && a.launcher.Kind == Slurm {
		// srun would take the shape of the whole allocation for that of the step.
		cmd.Env = slices.DeleteFunc(cmd.Env, func(pair string) bool {
			name, _, _ := strings.Cut(pair, "=")
			return slices.Contains([]string{"SLURM_NNODES", "SLURM_JOB_NUM_NODES", "SLURM_NTASKS_PER_NODE"}, name)
		})
	}
	return cmd, nil
}

// ownVariables returns this project's part of the environment, which ranks on
// other hosts must have too.
func ownVariables() []string {
	return slices.DeleteFunc(os.Environ(), func(pair string) bool { return !strings.HasPrefix(pair, "RMASTORE_") })
}

// hostfile writes a placement as a launcher reads it.
func hostfile(kind Kind, placement []Host) []byte {
	var text []byte
	for _, host := range placement {
		switch kind {
		case OpenMPI:
			text = fmt.Appendf(text, "%s slots=%d\n", host.Name, host.Slots)
		case MPICH:
			text = fmt.Appendf(text, "%s:%d\n", host.Name, host.Slots)
		default:
			text = append(text, strings.Repeat(host.Name+"\n", host.Slots)...)
		}
	}
	return text
}

// fillIn returns the arguments of a launcher that the user gave as a command.
// Without {ranks} among them, it is taken to understand -n.
func fillIn(args []string, ranks int, where site) []string {
	var names []string
	for _, host := range where.placement {
		names = append(names, host.Name)
	}
	values := strings.NewReplacer("{ranks}", strconv.Itoa(ranks), "{hosts}", strings.Join(names, ","), "{hostfile}", where.hostfile)
	filled := make([]string, len(args))
	for i, arg := range args {
		filled[i] = values.Replace(arg)
	}
	if !strings.Contains(strings.Join(args, " "), "{ranks}") {
		filled = append(filled, "-n", strconv.Itoa(ranks))
	}
	return filled
}
