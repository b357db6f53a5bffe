package main

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// envStartedAgain keeps regainAuxv from going on for ever.
const envStartedAgain = "RMASTORE_STARTED_AGAIN"

// regainAuxv starts this command again if it has lost its auxiliary vector,
// without which no probe can be loaded. For a file with capabilities, the loader
// takes variables such as TMPDIR and LD_LIBRARY_PATH out of the environment in
// place, and Go's runtime then looks for the vector in the gap. The second time
// there is nothing to take out.
func regainAuxv() {
	again := os.Getenv(envStartedAgain) != ""
	_ = os.Unsetenv(envStartedAgain) // the name is valid
	if auxv, _ := unix.Auxv(); len(auxv) == 0 && !again {
		// If this fails, the trace notes what it lacks.
		_ = syscall.Exec("/proc/self/exe", os.Args, append(os.Environ(), envStartedAgain+"=1"))
	}
}
