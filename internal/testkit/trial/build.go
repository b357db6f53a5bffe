// Package trial runs C programs that check every byte, with the rmastore command
// and library as a user would have them, on a cluster whose hosts can be lost.
// The system tests and the chaos program share it.
package trial

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/buildcache"
)

// Kit is the directory of the command, the C library, and what is built from programs/.
type Kit string

// Path returns the path of "rmastore", "steps", "halo" or "empty".
func (k Kit) Path(name string) string { return filepath.Join(string(k), name) }

// Build makes the kit for the MPI in use, once for each process, which must run
// inside the module. RMASTORE_TEST_KIT names one that is already built.
var Build = sync.OnceValues(func() (Kit, error) {
	if dir := os.Getenv("RMASTORE_TEST_KIT"); dir != "" {
		return Kit(dir), nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	module, err := exec.CommandContext(ctx, "go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the module: %w", err)
	}
	script := filepath.Join(filepath.Dir(strings.TrimSpace(string(module))), "internal/testkit/trial/programs/build")
	dir, launcher, err := buildcache.Dir("test-kit", script)
	if err != nil {
		return "", err
	}

	cmd := exec.CommandContext(ctx, script, dir)
	cmd.WaitDelay = time.Second
	if launcher.Kind != launch.OpenMPI {
		cmd.Env = append(os.Environ(), "TAGS=mpich") // where Debian has installed both
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%v: %w\n%s", cmd, err, output)
	}
	return Kit(dir), nil
})
