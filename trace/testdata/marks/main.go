// Command marks marks phases and is killed inside one. It is also built as a
// shared library, for host.c.
package main

import "C"

import (
	"os"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/base/phase"
)

//export run
func run() {
	phase.Begin(phase.Recover)
	for range 3 {
		phase.Begin(phase.Load)
		time.Sleep(20 * time.Millisecond)
		phase.End(phase.Load)
	}
	phase.End(phase.Recover)
	phase.Begin(phase.Repair)
	_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
}

func main() { run() }
