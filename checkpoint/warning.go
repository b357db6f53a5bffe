package checkpoint

import (
	"os"
	"os/signal"
	"syscall"
)

// A warning is how this rank hears that the job must stop.
type warning struct {
	heard func() bool
	stop  func()
}

func listen(warned func() bool) warning {
	if warned != nil {
		return warning{warned, func() {}}
	}
	signals := make(chan os.Signal, 1) // never drained, so a warning holds
	signal.Notify(signals, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGTERM)
	return warning{func() bool { return len(signals) > 0 }, func() { signal.Stop(signals) }}
}
