// Package buildcache gives what tests build a fixed place. A test process has no
// hook at its exit to remove a temporary file, and there Go skips a link that is current.
package buildcache

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/rmastore/rmastore/internal/launch"
)

// Dir returns the place for a kind of product that is built from source, a path in
// the checkout, for the MPI in use. It also returns that MPI's launcher.
func Dir(kind, source string) (string, launch.Launcher, error) {
	launcher, err := launch.Detect()
	if err != nil {
		return "", launcher, err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", launcher, err
	}
	key := sha256.Sum256(fmt.Append(nil, source, launcher))
	return filepath.Join(cache, "rmastore", kind, fmt.Sprintf("%x", key[:8])), launcher, nil
}
