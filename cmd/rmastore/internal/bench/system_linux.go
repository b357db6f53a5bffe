package bench

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// resetPeakMemory lowers the peak to what is resident now. Where that is not
// allowed the old peak stays, which in a new process is about the same.
func resetPeakMemory() { _ = os.WriteFile("/proc/self/clear_refs", []byte("5"), 0) }

// peakMemory returns the most bytes that this process has had resident.
func peakMemory() (bytes uint64, known bool) {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes uint64
	_, err := fmt.Sscan(rest, &kibibytes)
	return kibibytes << 10, err == nil
}

// canDropCache fails for a directory whose files live in the cache itself.
func canDropCache(dir string) error {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return err
	}
	if kind := uint32(fs.Type); kind == unix.TMPFS_MAGIC || kind == unix.RAMFS_MAGIC {
		return errors.ErrUnsupported
	}
	return nil
}

// dropCache evicts a file that has been synced from this node's page cache.
func dropCache(file *os.File) error { return unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }
