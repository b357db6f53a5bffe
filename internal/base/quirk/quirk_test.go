package quirk

import (
	"os"
	"slices"
	"strings"
	"testing"
)

const (
	ompi41   = "Open MPI v4.1.4, package: Debian OpenMPI, ident: 4.1.4, repo rev: v4.1.4, May 26, 2022"
	ompi50   = "Open MPI v5.0.7rc1, package: Debian OpenMPI, ident: 5.0.7rc1"
	mpich40  = "MPICH Version:\t4.0.2\nMPICH Release date:\tThu Apr  7 12:34:45 CDT 2022\nMPICH ABI:\t14:2:2\nMPICH Device:\tch4:ucx\n"
	mpich43  = "MPICH Version:      4.3.2\nMPICH ABI:          17:2:5\nMPICH Device:       ch4:ucx\n"
	mvapich  = "MVAPICH Version:      4.1\nMVAPICH Device:       ch4:ofi\n"
	intel    = "Intel(R) MPI Library 2021.17 for Linux* OS\n"
	spectrum = "Open MPI v10.4.0.03rtm0, package: IBM Spectrum MPI"
)

func TestIdentify(t *testing.T) {
	for banner, want := range map[string]MPI{
		ompi41:   {OpenMPI, "4.1.4", Version{4, 1, 4}, ""},
		ompi50:   {OpenMPI, "5.0.7rc1", Version{5, 0, 7}, ""},
		mpich40:  {MPICH, "4.0.2", Version{4, 0, 2}, "ch4:ucx"},
		mvapich:  {MVAPICH, "4.1", Version{4, 1}, "ch4:ofi"},
		intel:    {Intel, "2021.17", Version{2021, 17}, ""},
		spectrum: {OpenMPI, "10.4.0.03rtm0", Version{}, ""},

		"MVAPICH2 Version      :\t2.3.7\n":                                  {MVAPICH, "2.3.7", Version{2, 3, 7}, ""},
		"MPI VERSION    : CRAY MPICH version 8.1.28.29 (ANL base 3.4a2)":    {Cray, "8.1.28.29", Version{8, 1, 28}, ""},
		"mpirun (Open MPI) 5.0.11\n":                                        {OpenMPI, "5.0.11", Version{5, 0, 11}, ""},
		"mpiexec (OpenRTE) 4.1.4\n":                                         {OpenMPI, "4.1.4", Version{4, 1, 4}, ""},
		"HYDRA build details:\n    Version:             5.0.2\n":            {MPICH, "5.0.2", Version{5, 0, 2}, ""},
		"Intel(R) MPI Library for Linux* OS, Version 2021.17 Build 2025101": {Intel, "2021.17", Version{2021, 17}, ""},
		"slurm 22.05.8": {},
	} {
		if got := Identify(banner); got != want {
			t.Errorf("%q is %#v, want %#v", banner, got, want)
		}
	}
}

func TestEachReleaseHasOnlyItsOwn(t *testing.T) {
	watched := []Name{Han, SIGPIPE, TCPCrash, RevokeCrash, WindowFile, FinalizeHangs, HydraSignal, UCXFinalize, FlushAll}
	for banner, want := range map[string][]Name{
		ompi41:             {SIGPIPE, WindowFile, FinalizeHangs, FlushAll},
		ompi50:             {Han, SIGPIPE, TCPCrash, FinalizeHangs, FlushAll},
		"Open MPI v7.0.0":  {Han, FinalizeHangs, FlushAll},
		"Open MPI v5.0.11": {Han, SIGPIPE, TCPCrash, RevokeCrash, FinalizeHangs, FlushAll},
		spectrum:           {Han, SIGPIPE, TCPCrash, RevokeCrash, WindowFile, FinalizeHangs, FlushAll},
		mpich40:            {HydraSignal, UCXFinalize, FlushAll},
		mpich43:            {HydraSignal, FlushAll},
		mvapich:            {HydraSignal, FlushAll},
		intel:              {HydraSignal, FlushAll},
		"another":          {FlushAll},

		strings.Replace(mpich40, "ucx", "ofi", 1): {HydraSignal, FlushAll},
	} {
		m := Identify(banner)
		if got := slices.DeleteFunc(slices.Clone(watched), func(n Name) bool { return !m.Has(n) }); !slices.Equal(got, want) {
			t.Errorf("%v has %v, want %v", m, got, want)
		}
	}
}

func TestSkipping(t *testing.T) {
	m := Identify(ompi50)
	t.Setenv(SkipVariable, "tcp-crash, SIGPIPE")
	if err := CheckSkipped(); err != nil || m.Needs(TCPCrash) || m.Needs(SIGPIPE) || !m.Has(TCPCrash) || !m.Needs(Han) {
		t.Errorf("two rows were not skipped alone: %v", err)
	}
	t.Setenv(SkipVariable, "tcp")
	if err := CheckSkipped(); err == nil || !strings.Contains(err.Error(), `"tcp"`) {
		t.Errorf("a misspelt name gave %v", err)
	}
}

func TestRowsAreWhole(t *testing.T) {
	seen := map[Name]bool{}
	for _, q := range Table {
		if q.Name == "" || seen[q.Name] || q.Problem == "" || q.Remedy == "" {
			t.Errorf("row %q is repeated or incomplete", q.Name)
		}
		seen[q.Name] = true
	}
}

func TestSingletons(t *testing.T) {
	for _, c := range []struct{ banner, env, blamed string }{
		{ompi41, "", ""},
		{ompi41, "PMI_SIZE=4", "PMI_SIZE=4"},
		{mpich43, "OMPI_COMM_WORLD_SIZE=2", "OMPI_COMM_WORLD_SIZE=2"},
		{mpich43, "PMIX_RANK=3", "PMIX_RANK=3"},
		{intel, "SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=8", "SLURM_STEP_NUM_TASKS=8"},
		{intel, "SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=8 PMI_SIZE=1", ""},
		{ompi50, "OMPI_COMM_WORLD_SIZE=1 PMI_SIZE=4", ""},
		{ompi50, "SLURM_STEP_ID=4294967290 SLURM_STEP_NUM_TASKS=8", ""},
		{ompi50, "SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=8 SLURM_PTY_PORT=4000", ""},
		{ompi50, "PMI_SIZE=4 " + SkipVariable + "=singletons", ""},
	} {
		t.Run(c.env, func(t *testing.T) {
			for _, name := range []string{"PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "SLURM_STEP_ID", "SLURM_PTY_PORT"} {
				t.Setenv(name, "")
			}
			for pair := range strings.FieldsSeq(c.env) {
				name, value, _ := strings.Cut(pair, "=")
				t.Setenv(name, value)
			}
			m := Identify(c.banner)
			if err := m.CheckWorldSize(1); (err == nil) != (c.blamed == "") || err != nil && !strings.Contains(err.Error(), c.blamed) {
				t.Errorf("got %v, want %q blamed", err, c.blamed)
			}
			if err := m.CheckWorldSize(2); err != nil {
				t.Errorf("with two ranks: %v", err)
			}
		})
	}
}

func TestTheManualListsEveryRow(t *testing.T) {
	page, err := os.ReadFile("../../../docs/workarounds.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, q := range Table {
		if !strings.Contains(string(page), "| `"+string(q.Name)+"` |") {
			t.Errorf("docs/workarounds.md lacks %s", q.Name)
		}
	}
}
