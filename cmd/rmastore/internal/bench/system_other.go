//go:build !linux

package bench

import (
	"errors"
	"os"
)

func resetPeakMemory() {}

func peakMemory() (bytes uint64, known bool) { return 0, false }

func canDropCache(string) error { return errors.ErrUnsupported }

func dropCache(*os.File) error { return errors.ErrUnsupported }
