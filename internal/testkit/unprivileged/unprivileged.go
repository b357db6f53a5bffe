// Package unprivileged lets a test meet what root does not, file permissions, and
// do without root what would need it, mounting.
package unprivileged

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// Thread makes the calling goroutine obey the modes of files until the test ends.
func Thread(t testing.TB) {
	t.Helper()
	runtime.LockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var before [2]unix.CapUserData
	if err := unix.Capget(&header, &before[0]); err != nil {
		t.Fatal(err)
	}
	set := func(sets [2]unix.CapUserData) {
		if err := unix.Capset(&header, &sets[0]); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() {
		set(before)
		runtime.UnlockOSThread()
	})
	fewer := before
	fewer[0].Effective &^= 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_DAC_READ_SEARCH
	set(fewer)
}
