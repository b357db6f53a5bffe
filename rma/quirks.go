package rma

// #include "collective.h"
// #include "library.h"
// #include "quirks.h"
// #include "signals.h"
import "C"

import (
	"errors"
	"sync"

	"github.com/rmastore/rmastore/internal/base/quirk"
)

// Another binding may start MPI before this package is next called.
func init() { C.rma_note_handlers() }

// LibraryVersion returns all that MPI_Get_library_version says in this process.
// Unlike [Library], it does not need MPI to have started.
func LibraryVersion() string { return banner() }

var banner = sync.OnceValue(func() string {
	var (
		text   [C.MPI_MAX_LIBRARY_VERSION_STRING + 1]C.char
		length C.int
	)
	C.MPI_Get_library_version(&text[0], &length)
	return C.GoString(&text[0])
})

// linked identifies the library. A vendor's build that goes by a name of its
// own counts as an unknown release of the MPI whose header it ships.
var linked = sync.OnceValue(func() quirk.MPI {
	m := quirk.Identify(banner())
	if m.Family == "" {
		m.Family = map[C.int]quirk.Family{C.RMA_OPEN_MPI_HEADER: quirk.OpenMPI, C.RMA_MPICH_HEADER: quirk.MPICH}[C.rma_header()]
	}
	return m
})

// chooseWorkarounds hands the table's verdicts to C, before MPI starts.
func chooseWorkarounds() error {
	if err := quirk.CheckSkipped(); err != nil {
		return err
	}
	needs := func(name quirk.Name) C.bool { return C.bool(linked().Needs(name)) }
	C.rma_quirks = C.rma_quirk_set{
		flush_all:      needs(quirk.FlushAll),
		pt2pt_flush:    needs(quirk.Pt2ptFlush),
		unsigned_order: needs(quirk.UnsignedOrder),
		fault_signals:  needs(quirk.FaultSignals),
		han:            needs(quirk.Han),
		sigpipe:        needs(quirk.SIGPIPE),
		tcp_crash:      needs(quirk.TCPCrash),
		revoke_crash:   needs(quirk.RevokeCrash),
		loose_buffers:  needs(quirk.LooseBuffers),
		dead_retry:     needs(quirk.DeadRetry),
		tcp_fragments:  needs(quirk.TCPFragments),
		stuck_turn:     needs(quirk.StuckTurn),
		window_file:    needs(quirk.WindowFile),
		event_tick:     needs(quirk.EventTick),
		first_contact:  needs(quirk.FirstContact),
		ucx_requests:   needs(quirk.UCXRequests),
		ucx_threads:    needs(quirk.UCXThreads),
		hydra_signal:   needs(quirk.HydraSignal),
		self_probe:     needs(quirk.SelfProbe),
		open_windows:   needs(quirk.OpenWindows),
		ucx_finalize:   needs(quirk.UCXFinalize),
	}
	return errors.Join(readLingerLimit(), readEagerLimit())
}

// probeQuirks drops the workarounds that the running MPI shows it can do without.
func probeQuirks() {
	C.rma_quirks.unsigned_order = C.rma_quirks.unsigned_order && C.rma_misorders_unsigned()
}

// lingers reports whether a damaged job must do without MPI_Finalize.
func lingers() bool { return linked().Needs(quirk.FinalizeHangs) }
