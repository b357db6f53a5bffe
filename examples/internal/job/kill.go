package job

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/base/typed"
	"github.com/rmastore/rmastore/rma"
)

const (
	tagReady    = 0
	endPatience = 2 * time.Minute
)

type kill struct {
	rank rma.WorldRank
	step int
}

func (k kill) String() string { return fmt.Sprintf("%d@%d", k.rank, k.step) }

// planned is one item of --kill: a list of ranks, and their step.
var planned = regexp.MustCompile(`^([^@]+)@\s*(\d+)[\s,;]*`)

// addKill reads "2@10", "1-3@10" or "1@5, 2@10".
func (j *Job) addKill(text string) error {
	hint := errors.New("want RANK@STEP, such as 2@10")
	for first := true; first || text != ""; first = false {
		item := planned.FindStringSubmatch(text)
		if item == nil {
			return hint
		}
		text = text[len(item[0]):]
		ranks, badRanks := typed.Numbers(item[1])
		step, badStep := strconv.Atoi(item[2])
		if badRanks != nil || badStep != nil || len(ranks) == 0 {
			return hint
		}
		for _, rank := range ranks {
			if slices.ContainsFunc(j.kills, func(k kill) bool { return int(k.rank) == rank }) {
				return fmt.Errorf("rank %d can die only once", rank)
			}
			if rank >= j.world.Size() && j.restarts == 0 {
				return fmt.Errorf("the last rank is %d", j.world.Size()-1)
			}
			j.kills = append(j.kills, kill{rma.WorldRank(rank), step})
		}
	}
	return nil
}

// dropPastKills forgets the deaths that have caused the restarts so far, one
// step's for each, and those of ranks that a smaller job does not have.
func (j *Job) dropPastKills() {
	for i := 0; i < j.restarts && len(j.kills) > 0; i++ {
		past := slices.MinFunc(j.kills, func(a, b kill) int { return a.step - b.step }).step
		j.kills = slices.DeleteFunc(j.kills, func(k kill) bool { return k.step == past })
	}
	j.kills = slices.DeleteFunc(j.kills, func(k kill) bool { return int(k.rank) >= j.world.Size() })
}

// checkKills refuses deaths that the job is known not to survive.
func (j *Job) checkKills() error {
	switch {
	case len(j.kills) == 0 || j.supervised:
		return nil
	case len(j.kills) == j.world.Size():
		return errors.New("--kill leaves no rank alive")
	}
	return inPlace()
}

// inPlace returns an error if this job ends with its first death.
func inPlace() error {
	library := rma.Library()
	_, underMpirun := os.LookupEnv("OMPI_COMM_WORLD_SIZE")
	recovers := !slices.Contains([]string{"", "0", "false"}, os.Getenv("OMPI_MCA_orte_enable_recovery"))
	switch {
	case library.ULFM:
		return nil
	case !strings.HasPrefix(library.Version, "Open MPI"):
		return fmt.Errorf("--kill needs rmastore run --restarts: %s ends the whole job when a rank dies", library.Version)
	case underMpirun && !recovers:
		return errors.New("--kill would end this whole job: start it with rmastore run")
	}
	return nil
}

// Step carries out the deaths planned for the start of a step. Under ULFM the
// survivors find out for themselves, in their next collective. Elsewhere they
// get rma.ErrRankFailed here, and pass [Job.Declared] to Recover. In a job that
// must be restarted, they wait for that.
func (j *Job) Step(ctx context.Context, step int) error {
	comm := j.Comm()
	var victims []int
	for _, k := range j.kills {
		if rank := j.rankOf(k.rank); rank >= 0 && k.step == step {
			victims = append(victims, rank)
		}
	}
	if len(victims) == 0 {
		return nil
	}
	err := meet(ctx, comm, victims)
	for slices.Contains(victims, comm.Rank()) {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // a process may always signal itself
		time.Sleep(time.Second)
	}
	if inPlace() != nil {
		time.Sleep(endPatience) // until the supervisor ends this rank too
		return errors.New("a rank has died, and nothing has ended the job")
	}
	if err != nil || rma.Library().ULFM {
		return err
	}
	for _, rank := range victims {
		j.declared = append(j.declared, comm.WorldRank(rank))
	}
	return rma.ErrRankFailed
}

// meet has every rank tell the victims that it has left the step before. One
// that was still in a collective with them could otherwise wait for ever.
func meet(ctx context.Context, comm *rma.Comm, victims []int) error {
	var messages []rma.Message
	for _, victim := range victims {
		if victim != comm.Rank() {
			messages = append(messages, rma.Message{Data: []byte{0}, Peer: victim, Send: true})
			continue
		}
		for peer := range comm.Size() {
			if peer != victim {
				messages = append(messages, rma.Message{Data: []byte{0}, Peer: peer})
			}
		}
	}
	exchange, err := comm.StartExchange(tagReady, messages)
	if err != nil {
		return err
	}
	return exchange.Wait(ctx)
}

// Declared returns the ranks whose planned deaths MPI does not report.
func (j *Job) Declared() []rma.WorldRank { return j.declared }

// rankOf returns a process's rank among the living, or -1.
func (j *Job) rankOf(process rma.WorldRank) int {
	comm := j.Comm()
	for rank := range comm.Size() {
		if comm.WorldRank(rank) == process {
			return rank
		}
	}
	return -1
}
