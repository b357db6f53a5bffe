package launch

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const hydraBanner = "HYDRA build details:\n    Version:      4.0.2\n"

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
	} {
		t.Setenv("RMASTORE_MPIRUN", filepath.Join(fakeTools(t, map[string]string{"start": c.banner, "ompi_info": c.info}), "start"))
		if l, err := Detect(); err != nil || l.String() != c.want || l.ULFM != c.ulfm || l.Survives() != c.survives {
			t.Errorf("%q: got %#v, %v", c.banner, l, err)
		}
	}
}

func TestDetectPrefersTheMPIOfTheBuild(t *testing.T) {
	cleanEnv(t)
	const openMPI = "mpirun (Open MPI) 4.1.4"
	for _, plain := range []string{openMPI, hydraBanner} {
		t.Setenv("PATH", fakeTools(t, map[string]string{"mpirun": plain, "mpirun.openmpi": openMPI, "mpiexec.hydra": hydraBanner}))
		if l, err := Detect(); err != nil || l.Kind != BuiltFor {
			t.Errorf("got %v, %v", l, err)
		}
	}
}

func TestMissingMPIIsOneLine(t *testing.T) {
	cleanEnv(t)
	t.Setenv("PATH", fakeTools(t, map[string]string{"mpirun": "something\nelse"}))
	for override, want := range map[string]string{"": "apt install", "mpirun": "neither Open MPI's", "absent": "not found"} {
		t.Setenv("RMASTORE_MPIRUN", override)
		if _, err := Detect(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("RMASTORE_MPIRUN=%s: got %v, want %q", override, err, want)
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
