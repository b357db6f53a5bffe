package launch

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const (
	hydraBanner = "HYDRA build details:\n    Version:      4.0.2\n"
	intelBanner = "Intel(R) MPI Library for Linux* OS, Version 2021.17 Build 20251215"
)

// fakeTools returns a directory of commands that only print the given texts.
func fakeTools(t *testing.T, outputs map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, output := range outputs {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\necho "+quote(output)), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestDetectReadsKindAndVersion(t *testing.T) {
	for _, c := range []struct {
		banner, info, want string
		ulfm, survives     bool
	}{
		{"mpirun (Open MPI) 4.1.4", "", "Open MPI 4.1.4", false, true},
		{"mpiexec (OpenRTE) 4.1.6", "", "Open MPI 4.1.6", false, true},
		{"mpirun (Open MPI) 5.0.7rc1", "FT MPI support: yes", "Open MPI 5.0.7rc1", true, true},
		{"mpirun (Open MPI) 5.0.7", "FT MPI support: no", "Open MPI 5.0.7", false, false},
		{hydraBanner, "", "MPICH 4.0.2", false, false},
		{intelBanner, "", "Intel MPI 2021.17", false, false},
		{"slurm 23.11.4", "", "Slurm 23.11.4", false, false},
		{"something else", "", "start", false, false},
	} {
		t.Setenv("RMASTORE_MPIRUN", filepath.Join(fakeTools(t, map[string]string{"start": c.banner, "ompi_info": c.info}), "start"))
		if l, err := detect(os.Getenv("RMASTORE_MPIRUN"), Library{}, ""); err != nil || l.String() != c.want || l.ULFM != c.ulfm || l.Survives() != c.survives {
			t.Errorf("%q: got %#v, %v", c.banner, l, err)
		}
	}
}

func TestLauncherFollowsTheLibrary(t *testing.T) {
	cleanEnv(t)
	var (
		four   = fakeTools(t, map[string]string{"mpirun": "mpirun (Open MPI) 4.1.4", "mpirun.mpich": hydraBanner, "mpicc.mpich": ""})
		five   = fakeTools(t, map[string]string{"mpirun": "mpirun (Open MPI) 5.0.7"})
		intel  = fakeTools(t, map[string]string{"mpirun": intelBanner, "mpiexec.hydra": intelBanner})
		slurm  = fakeTools(t, map[string]string{"srun": "slurm-wlm 22.05.8"})
		prefix = t.TempDir()
	)
	if err := os.Symlink(intel, filepath.Join(prefix, "bin")); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		file, command, mpicc string
		path                 []string
		want                 string
	}{
		"first on PATH":         {path: []string{five, four}, want: five + "/mpirun"},
		"by MPICC":              {mpicc: "mpicc.mpich", path: []string{five, four}, want: four + "/mpirun.mpich"},
		"Open MPI 4":            {file: "/x/libmpi.so.40.30.4", path: []string{five, four}, want: four + "/mpirun"},
		"Open MPI 5":            {file: "/x/libmpi.so.40.40.7", path: []string{four, five}, want: five + "/mpirun"},
		"Debian's MPICH":        {file: "/x/libmpich.so.12.2.2", path: []string{five, four}, want: four + "/mpirun.mpich"},
		"beside the library":    {file: prefix + "/lib/release/libmpi.so.12", path: []string{four}, want: prefix + "/bin/mpiexec.hydra"},
		"Cray":                  {file: "/x/libmpi_gnu_123.so.12", path: []string{five, slurm}, want: slurm + "/srun"},
		"srun by name":          {file: "/x/libmpi.so.12", command: "srun", path: []string{slurm}, want: slurm + "/srun"},
		"only another MPI's":    {file: "/x/libmpi.so.12", path: []string{five, slurm}, want: "is the launcher of Open MPI 5.0.7"},
		"another MPI's by name": {file: "/x/libmpi.so.40.30.4", command: "mpirun.mpich", path: []string{four}, want: "solver links Open MPI 4"},
		"none":                  {want: "apt install"},
		"a name that is absent": {command: "absent", want: "not found"},
	} {
		t.Setenv("PATH", strings.Join(c.path, ":"))
		t.Setenv("MPICC", c.mpicc)
		launcher, err := detect(c.command, findLibrary("\tlibmpi.so => "+c.file+" (0x7f)\n"), "solver")
		if launcher.Path != c.want && (err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "\n")) {
			t.Errorf("%s: got %s, %v; want %s", name, launcher.Path, err, c.want)
		}
	}
}

func TestUnderLauncher(t *testing.T) {
	for env, want := range map[string]bool{
		"":                                    false,
		"OMPI_COMM_WORLD_RANK=0":              true,
		"PMIX_RANK=3":                         true,
		"PMI_RANK=0":                          true,
		"SLURM_PROCID=0 SLURM_STEP_ID=0":      true,
		"SLURM_PROCID=0 SLURM_JOB_ID=7":       false, // a batch script
		"SLURM_STEP_ID=4294967290":            false, // salloc
		"SLURM_STEP_ID=0 SLURM_PTY_PORT=4000": false, // srun --pty bash
	} {
		t.Run(env, func(t *testing.T) {
			cleanEnv(t)
			for pair := range strings.FieldsSeq(env) {
				name, value, _ := strings.Cut(pair, "=")
				t.Setenv(name, value)
			}
			if UnderLauncher() != want {
				t.Errorf("want %v", want)
			}
		})
	}
}
