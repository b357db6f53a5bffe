// Package phase marks where the store's operations begin and end, so that
// "rmastore trace" can show them on its timeline.
//
// The marks are the USDT probes phase:begin and phase:end, whose one argument
// is the phase's name. They are described by an ELF note, which stripping
// keeps. The kernel raises a semaphore while a tracer is attached; until then
// a mark is a load and a branch, and does not enter C.
//
// Probes need privileges. Where the tracer of "rmastore run" has none, it takes
// the marks from a pipe instead; see [Mark].
package phase

// A Phase is one of the store's operations.
type Phase uint8

// The phases. They may nest, and may run in several goroutines at once.
const (
	Submit Phase = iota
	Recover
	Load
	Repair
	Open
	Restore
)

var names = [...]string{Submit: "submit", Recover: "recover", Load: "load", Repair: "repair", Open: "open", Restore: "restore"}

// Count is the number of phases.
const Count = Phase(len(names))

// String returns the name that a trace shows.
func (p Phase) String() string { return names[p] }

// Begin marks the start of p. It does not allocate.
func Begin(p Phase) {
	if traced() {
		begin(p)
	}
	if pipe != nil {
		pipe.mark(p, false)
	}
}

// End marks the end of the latest p begun. It does not allocate.
func End(p Phase) {
	if traced() {
		end(p)
	}
	if pipe != nil {
		pipe.mark(p, true)
	}
}
