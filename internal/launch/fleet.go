package launch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/launch/agent"
)

// member is one host of a fleet.
type member struct {
	name  string // empty for this host, unless it is on the list
	home  bool   // it is this host
	order int    // its place on the list
	link  *agent.Link
	err   error     // why it has no link; it is then never tried again
	held  bool      // an earlier link has seen a committed version there
	heard time.Time // when it was last heard before its link last failed
}

func (m *member) String() string {
	hostname, _ := os.Hostname()
	return cmp.Or(m.name, hostname)
}

// problem says why the host is not, or no longer, in touch.
func (m *member) problem() error {
	if m.err != nil {
		return m.err
	}
	return m.link.Err()
}

// fleet keeps an agent on this host and on each of the job's. Its methods are
// for one goroutine.
type fleet struct {
	job     Job
	setup   agent.Setup
	members []*member // the first is this host
	byName  map[string]*member

	ledger atomic.Pointer[ledger] // of the attempt in progress, to which news goes
	wake   chan struct{}          // a link has failed, or the ledger has changed
}

func newFleet(job Job, setup agent.Setup, list []Host) *fleet {
	f := &fleet{job: job, setup: setup, members: []*member{{home: true}}, byName: map[string]*member{}, wake: make(chan struct{}, 1)}
	for i, host := range list {
		if home := f.members[0]; job.isThisHost(host.Name) {
			home.name, home.order, f.byName[host.Name] = host.Name, i, home
			continue
		}
		f.byName[host.Name] = &member{name: host.Name, order: i}
		f.members = append(f.members, f.byName[host.Name])
	}
	return f
}

func (f *fleet) nudge() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// each calls do for all members at once.
func (f *fleet) each(do func(*member)) {
	var all sync.WaitGroup
	for _, m := range f.members {
		all.Go(func() { do(m) })
	}
	all.Wait()
}

// connect starts the agents. Only this host's is needed; see member.problem for the others.
func (f *fleet) connect(ctx context.Context) error {
	f.each(func(m *member) { f.dial(ctx, m) })
	return cmp.Or(context.Cause(ctx), f.members[0].err)
}

// startupPerHost allows for the time that one machine takes to log in to
// many hosts at once. It counts from the seventeenth.
const startupPerHost = 100 * time.Millisecond

func (f *fleet) dial(ctx context.Context, m *member) {
	watch := agent.Watch{Lost: f.nudge, News: func(news agent.News) {
		if l := f.ledger.Load(); l != nil && news.Mark == l.mark {
			l.note(m, news.Event, news.Rank, news.Value)
		}
	}}
	if !m.home {
		watch.Patience, watch.Startup = f.job.HostTimeout, 2*f.job.HostTimeout+startupPerHost*time.Duration(max(len(f.members)-16, 0))
	}
	if f.job.Tracer != nil {
		watch.Trace = f.job.Tracer.Open(m.String(), m.name == "" && len(f.members) > 1)
	}
	cmd, err := f.agentCommand(m)
	if err == nil {
		m.link, err = agent.Dial(ctx, cmd, f.setup, watch)
	}
	if m.err = err; err == nil && f.job.Tracer != nil {
		// Ctrl-C need not wait for a tracer that is slow to start.
		defer context.AfterFunc(ctx, m.link.Abandon)()
		_ = m.link.Trace(f.job.Tracer.Command(len(f.members))) // a failure shows as the member's problem
	}
}

func (f *fleet) agentCommand(m *member) (*exec.Cmd, error) {
	if m.home {
		cmd := exec.Command("/proc/self/exe") // still there if the file has been replaced
		cmd.Args, cmd.Env = []string{"rmastore-agent"}, append(os.Environ(), agent.Variable+"=1")
		return cmd, nil
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	remote := []string{"env", agent.Variable + "=1"}
	if path := os.Getenv("LD_LIBRARY_PATH"); path != "" {
		remote = append(remote, "LD_LIBRARY_PATH="+path) // this executable may link MPI
	}
	words, err := f.job.remoteCommand(m.name, append(remote, "/bin/sh", "-c", `exec "$0"`, self))
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Env = append(os.Environ(), f.job.Env...)
	return cmd, nil
}

// remoteCommand returns the command that runs words on a host: in the way that
// the user has named, or has told the launcher to use, or else by srun or ssh.
func (j Job) remoteCommand(host string, words []string) ([]string, error) {
	chosen := cmp.Or(j.getenv("RMASTORE_REMOTE_SHELL"),
		j.mcaValue("plm_rsh_agent"), j.mcaValue("plm_ssh_agent"), j.mcaValue("orte_rsh_agent"),
		j.optionValue("launcher-exec", "bootstrap-exec"), j.getenv("HYDRA_LAUNCHER_EXEC"), j.getenv("I_MPI_HYDRA_BOOTSTRAP_EXEC"))
	chosen, _, _ = strings.Cut(chosen, " : ") // Open MPI takes a list to try
	shell, err := SplitWords(chosen)
	switch {
	case err != nil:
		return nil, fmt.Errorf("the remote shell: %w", err)
	case len(shell) > 0:
	case j.getenv("SLURM_JOB_ID") != "":
		return append([]string{
			"srun", "--overlap", "--nodes=1", "--ntasks=1", "--ntasks-per-node=1", "--nodelist=" + host,
			"--mpi=none", "--export=ALL", "--quiet", "--job-name=rmastore-agent",
		}, words...), nil
	default:
		shell = []string{"ssh", "-x", "-T", "-o", "BatchMode=yes"}
	}
	return append(shell, host, "exec "+quote(words...)), nil
}

// isThisHost goes by the name alone: asking a name server about each host would be slow.
func (j Job) isThisHost(name string) bool {
	if ip := net.ParseIP(name); ip != nil {
		addresses, _ := net.InterfaceAddrs()
		return slices.ContainsFunc(addresses, func(a net.Addr) bool { return strings.HasPrefix(a.String(), name+"/") })
	}
	hostname, _ := os.Hostname()
	return name == "localhost" || sameHost(name, hostname) || name == j.getenv("SLURMD_NODENAME")
}

// sameHost allows for one name's lacking the other's domain.
func sameHost(a, b string) bool {
	return a == b || strings.HasPrefix(a, b+".") || strings.HasPrefix(b, a+".")
}

// order has every host in touch carry out an order.
func (f *fleet) order(order agent.Order) {
	f.each(func(m *member) {
		if m.problem() == nil {
			_ = m.link.Do(order) // a failure shows as the member's problem
		}
	})
}

// signal does not wait, since a silent host must not hold up the watch.
func (f *fleet) signal(signal syscall.Signal) {
	for _, m := range f.members {
		if link := m.link; m.problem() == nil {
			go func() { _ = link.Do(agent.Order{Do: agent.Signal, Signal: signal}) }()
		}
	}
}

// killAll ends what is left of an attempt everywhere, and so finds out which
// hosts still answer. One that has hung up gets a new agent, since perhaps only
// the old one died. It returns the hosts that were newly found out of touch.
func (f *fleet) killAll() (troubled map[*member]error) {
	var mu sync.Mutex
	troubled = map[*member]error{}
	kill := func(m *member) {
		if m.err != nil {
			return
		}
		err := m.link.Do(agent.Order{Do: agent.KillAll})
		if err == nil {
			return
		}
		_ = m.link.Close()
		m.err, m.held = err, m.held || m.link.Held()
		m.heard = m.link.Heard()
		if !errors.Is(err, agent.ErrSilent) {
			if f.dial(context.Background(), m); m.err == nil {
				m.err = m.link.Do(agent.Order{Do: agent.KillAll})
			}
		}
		mu.Lock()
		defer mu.Unlock()
		troubled[m] = cmp.Or(m.err, err)
	}
	// First the launcher, so that it does not report the end of its daemons.
	kill(f.members[0])
	f.each(func(m *member) {
		if !m.home {
			kill(m)
		}
	})
	return troubled
}

// progress changes whenever a version commits on any host.
func (f *fleet) progress() (mark uint64) {
	for _, m := range f.members {
		if m.link != nil {
			mark = mark*31 + m.link.Progress()
		}
	}
	return mark
}

// copiesLost reports whether versions were committed, and only on hosts that are
// not among those left. The ranks could not tell that from a first start.
func (f *fleet) copiesLost(left []Host) bool {
	held := func(m *member) bool { return m.link != nil && m.link.Held() }
	return slices.ContainsFunc(f.members, func(m *member) bool { return m.held || held(m) }) &&
		!slices.ContainsFunc(f.answering(left), func(host Host) bool { return held(f.byName[host.Name]) })
}

// answering returns those of list that are in touch.
func (f *fleet) answering(list []Host) []Host {
	return slices.DeleteFunc(slices.Clone(list), func(host Host) bool { return f.byName[host.Name].problem() != nil })
}

// absences describes the hosts that are out of touch, or is empty.
func (f *fleet) absences() string {
	var phrases []string
	for _, m := range f.members {
		if err := m.problem(); err != nil {
			phrases = append(phrases, fmt.Sprintf("host %v does not answer (%v)", m, err))
		}
	}
	return joinSome(phrases)
}

// joinSome keeps a line short when a whole rack has the same trouble.
func joinSome(phrases []string) string {
	const most = 4
	if len(phrases) > most {
		phrases = append(phrases[:most:most], fmt.Sprintf("and %d more", len(phrases)-most))
	}
	return strings.Join(phrases, "; ")
}

// close has every agent remove the job's files and exit.
func (f *fleet) close() error {
	var (
		mu   sync.Mutex
		errs []error
	)
	f.each(func(m *member) {
		if m.link == nil {
			return
		}
		if err := m.link.Close(); err != nil {
			mu.Lock()
			defer mu.Unlock()
			errs = append(errs, fmt.Errorf("files may be left on %v: %w", m, err))
		}
	})
	return errors.Join(errs...)
}

// beatFor returns how often agents report: several times within the shortest limit that depends on it.
func beatFor(job Job) time.Duration {
	return max(10*time.Millisecond, min(250*time.Millisecond, job.HostTimeout/8, cmp.Or(job.Stall, time.Hour)/8))
}
