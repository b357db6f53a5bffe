package jobtrace

import "golang.org/x/sys/unix"

// enlarge may fail: a small pipe only loses marks sooner, and those are counted.
func enlarge(pipe int) { _, _ = unix.FcntlInt(uintptr(pipe), unix.F_SETPIPE_SZ, pipeBytes) }
