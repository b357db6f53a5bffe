package launch

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/quirk"
)

// cleanEnv hides whatever the test's own surroundings say about MPI and batch systems.
func cleanEnv(t *testing.T) {
	t.Helper()
	t.Setenv("HOME", t.TempDir())
	for _, pair := range os.Environ() {
		name, _, _ := strings.Cut(pair, "=")
		family, _, _ := strings.Cut(name, "_")
		if slices.Contains([]string{"OMPI", "PRTE", "PMI", "PMIX", "UCX", "FI", "SLURM", "SLURMD", "PBS", "RMASTORE"}, family) {
			t.Setenv(name, "") // restores it afterwards
			if err := os.Unsetenv(name); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestCommandLine(t *testing.T) {
	cleanEnv(t)
	var (
		ompi4 = Launcher{Kind: OpenMPI, Major: 4, MPI: quirk.Identify("(Open MPI) 4.1.4")}
		ompi5 = Launcher{Kind: OpenMPI, Major: 5, ULFM: true, MPI: quirk.Identify("(Open MPI) 5.0.7")}
		hydra = Launcher{Kind: MPICH, Major: 4}
		hosts = []string{"--hostfile", "h"}
		home  = t.TempDir()
	)
	if err := os.CopyFS(filepath.Join(home, ".openmpi"), os.DirFS("testdata/home")); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		launcher   Launcher
		job        Job
		machine    machine
		has, lacks []string
	}{
		"local":            {ompi4, Job{}, machine{cpus: 8}, []string{"--enable-recovery", "oob_tcp_if_include lo", "-n 4"}, []string{"as-root", "yield", "bind-to"}},
		"root and crowded": {ompi4, Job{}, machine{root: true, cpus: 2}, []string{"--allow-run-as-root", "mpi_yield_when_idle 1", "--bind-to none"}, nil},
		"tcp":              {ompi4, Job{Transport: TCP}, machine{}, []string{"btl self,tcp", "osc pt2pt"}, nil},
		"nodes":            {ompi4, Job{LauncherArgs: hosts, Env: []string{"A=b"}}, machine{}, []string{"osc sm,pt2pt", "-x A ", "-x UCX_DEBUG_SIGNO"}, []string{" lo ", "--mca btl ", "pml", "backing"}},
		"nodes with RDMA":  {ompi4, Job{LauncherArgs: hosts}, machine{rdma: true}, nil, []string{"osc", "pml"}},
		"Slurm":            {ompi4, Job{Env: []string{"SLURM_JOB_ID=1", "SLURM_JOB_NUM_NODES=2"}}, machine{}, nil, []string{" lo "}},
		"ULFM":             {ompi5, Job{Transport: TCP}, machine{}, []string{"--with-ft ulfm", "async_mpi_finalize 1", "coll ^han", "prte_tmpdir_base /scratch", "UCX_TLS=^cma"}, []string{"pt2pt", "enable-recovery"}},
		"no ULFM":          {Launcher{Kind: OpenMPI, Major: 5}, Job{}, machine{}, nil, []string{"--with-ft"}},
		"MPICH":            {hydra, Job{Transport: TCP}, machine{root: true}, []string{"UCX_TLS=self,tcp", "UCX_NET_DEVICES=lo"}, []string{"--mca", "as-root"}},

		"user's argument":    {ompi4, Job{Transport: TCP, LauncherArgs: []string{"-mca", "osc", "ucx", "-bind-to", "core"}}, machine{}, []string{"osc ucx"}, []string{"pt2pt", "bind-to none"}},
		"user's environment": {ompi5, Job{Env: []string{"OMPI_MCA_btl=tcp,self", "UCX_DEBUG_SIGNO=1"}}, machine{}, nil, []string{"--mca btl ", "SIGNO=0"}},
		"user's file":        {ompi4, Job{Env: []string{"HOME=" + home}}, machine{}, []string{"--mca pml ob1"}, []string{"--mca osc ", "btl_tcp_if_include"}},
		"user's directory":   {ompi5, Job{Env: []string{"PRTE_MCA_prte_local_tmpdir_base=/t"}}, machine{}, nil, []string{"--prtemca prte_tmpdir_base"}},
		"user's export":      {hydra, Job{LauncherArgs: []string{"-genv", "UCX_TLS", "rc"}}, machine{}, nil, []string{"UCX_TLS="}},
	} {
		t.Run(name, func(t *testing.T) {
			c.job.Ranks = 4
			where := site{machine: c.machine, local: c.job.local()}
			if where.local {
				where.scratch, where.sessions = "/scratch", "/scratch"
			}
			args, env := commandLine(c.launcher, Library{}, c.job, where)
			line := strings.Join(append(env, args...), " ")
			for _, text := range slices.Concat(c.has, c.lacks) {
				if want := slices.Contains(c.has, text); strings.Contains(line, text) != want {
					t.Errorf("has %q is %v in: %s", text, !want, line)
				}
			}
		})
	}
}

func TestSplitWords(t *testing.T) {
	got, err := SplitWords(" --mca  a 'b c' x\"'$y\"z ''\t*")
	if want := []string{"--mca", "a", "b c", "x'$yz", "", "*"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}
