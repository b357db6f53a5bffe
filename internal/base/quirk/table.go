package quirk

// The rows of the [Table].
const (
	FlushAll       Name = "flush-all"
	Pt2ptFlush     Name = "pt2pt-flush"
	UnsignedOrder  Name = "unsigned-order"
	FaultSignals   Name = "fault-signals"
	Singletons     Name = "singletons"
	Han            Name = "han"
	SIGPIPE        Name = "sigpipe"
	TCPCrash       Name = "tcp-crash"
	RevokeCrash    Name = "revoke-crash"
	LooseBuffers   Name = "loose-buffers"
	DeadRetry      Name = "dead-retry"
	TCPFragments   Name = "tcp-fragments"
	StuckTurn      Name = "stuck-turn"
	WindowFile     Name = "window-file"
	FirstContact   Name = "first-contact"
	EventTick      Name = "event-tick"
	UCXRequests    Name = "ucx-requests"
	UCXThreads     Name = "ucx-threads"
	Pt2ptThreads   Name = "pt2pt-threads"
	FinalizeHangs  Name = "finalize-hangs"
	StaleSession   Name = "stale-session"
	UCXCMA         Name = "ucx-cma"
	ULFMTransports Name = "ulfm-transports"
	HydraSignal    Name = "hydra-signal"
	SelfProbe      Name = "self-probe"
	OpenWindows    Name = "open-windows"
	UCXFinalize    Name = "ucx-finalize"
)

var (
	openMPI     = []Span{{Family: OpenMPI}}
	openMPI4    = []Span{{Family: OpenMPI, Before: Version{5}}}
	openMPI5    = []Span{{Family: OpenMPI, From: Version{5}}}
	mpichFamily = []Span{{Family: MPICH}, {Family: MVAPICH}, {Family: Intel}, {Family: Cray}}
)

const (
	ompi  = "https://github.com/open-mpi/ompi/"
	mpich = "https://github.com/pmodels/mpich/"
)

// Table lists every quirk that is worked around for some MPIs only, or that
// can be switched off.
var Table = []Quirk{
	{
		Name:     FlushAll,
		Problem:  "Over UCX, MPI_Win_flush_all and MPI_Win_flush_local_all of Open MPI 4.1 and MPICH 4.0 return before the bytes have arrived.",
		Remedy:   "Each target is flushed by itself, on every MPI and transport but that of the next row.",
		Upstream: ompi + "blob/v4.1.4/ompi/mca/osc/ucx/osc_ucx_passive_target.c",
	},
	{
		Name:     Pt2ptFlush,
		In:       openMPI4,
		Probe:    "osc pt2pt serves the window",
		Problem:  "MPI_Win_flush_local sends one target's requests and then waits for those of all, for ever.",
		Remedy:   "Gets end with MPI_Win_flush_local_all, which there sends all and waits on the same counter.",
		Upstream: ompi + "blob/v4.1.4/ompi/mca/osc/pt2pt/osc_pt2pt_passive_target.c",
	},
	{
		Name:     UnsignedOrder,
		Probe:    "MPI_Reduce_local gives the wrong maximum, as in MPICH 4.0",
		Problem:  "MPI_MIN and MPI_MAX order unsigned values as signed ones.",
		Remedy:   "They are reduced as signed values, with the top bit flipped.",
		Upstream: mpich + "issues/6083",
	},
	{
		Name:    FaultSignals,
		Probe:   "MPI_Init changed a handler of a Go program",
		Problem: "UCX and PSM2 take over fault signals as they load, which turns a Go panic into an abort.",
		Remedy:  "Go's handlers are put back.",
	},
	{
		Name:    Singletons,
		Probe:   "the launcher's environment names several ranks, and MPI_COMM_WORLD has one",
		Problem: "Under the launcher of another MPI, each process comes up as a job of its own, and keeps all copies to itself.",
		Remedy:  "Starting is refused.",
	},
	{
		Name:     Han,
		In:       openMPI5,
		Probe:    "ULFM is on",
		Problem:  "Across hosts, coll han runs blocking collectives on communicators of its own. A revocation misses them before 5.0.10, and a death while they are made goes unhandled.",
		Remedy:   "coll han is switched off.",
		Upstream: ompi + "pull/13420 " + ompi + "pull/13893",
	},
	{
		Name:     SIGPIPE,
		In:       []Span{{Family: OpenMPI, Before: Version{6}}},
		Probe:    "SIGPIPE has its default action",
		Problem:  "btl tcp writes to a dead rank's socket with SIGPIPE armed, which kills the writer.",
		Remedy:   "A handler lets the write fail instead. A broken standard output still ends the program.",
		Upstream: ompi + "pull/11915",
	},
	{
		Name:     TCPCrash,
		In:       []Span{{Family: OpenMPI, From: Version{5}, Before: Version{6, 1}}},
		Probe:    "ULFM is on",
		Problem:  "When a connection fails, btl tcp calls the callback of every unsent fragment, and the answer to a get has none. A reader that dies crashes its holder.",
		Remedy:   "A SIGSEGV handler returns from that one call, and passes every other fault on.",
		Upstream: ompi + "blob/v5.0.10/opal/mca/btl/tcp/btl_tcp_endpoint.c",
	},
	{
		Name:     RevokeCrash,
		In:       []Span{{Family: OpenMPI, From: Version{5, 0, 10}, Before: Version{6, 1}}},
		Probe:    "ULFM is on",
		Problem:  "A rank crashes if it hears of a death while it makes a communicator, which has no collectives to revoke yet.",
		Remedy:   "The SIGSEGV handler steps over that one call.",
		Upstream: ompi + "blob/v5.0.10/ompi/communicator/ft/comm_ft_revoke.c",
	},
	{
		Name:     LooseBuffers,
		In:       openMPI5,
		Probe:    "ULFM is on, and a request is laid out as in 5.0",
		Problem:  "A blocking collective that fails leaves its messages between living ranks under way. They land in freed memory or in the program's buffer, which corrupts the heap, or breaks a connection so that living ranks count as dead. MPI_Waitall frees such requests too, and their end then aborts the rank.",
		Remedy:   "Freeing such a request waits for its message.",
		Upstream: ompi + "blob/v5.0.7/ompi/mca/coll/base/coll_base_util.c",
	},
	{
		Name:     DeadRetry,
		In:       openMPI5,
		Probe:    "ULFM is on, and btl tcp is in use",
		Problem:  "A long message whose peer has died stays queued for another try after its request has ended. The rank's next send to anyone spins on it, and all others wait for that rank.",
		Remedy:   "What btl tcp refuses of such a message counts as sent and lost, so nothing is queued.",
		Upstream: ompi + "blob/v5.0.7/ompi/mca/pml/ob1/pml_ob1_recvreq.c",
	},
	{
		Name:     TCPFragments,
		In:       openMPI5,
		Probe:    "osc rdma serves the window, and btl tcp is loaded",
		Problem:  "Each request for a fragment of a get is sent as large as the first answer. A get of a whole fragment is split in two, so three times its bytes cross the network.",
		Remedy:   "Gets are cut to just under btl_tcp_max_send_size, which leaves twice. The launcher raises that to fit a range.",
		Upstream: ompi + "blob/main/opal/mca/btl/base/btl_base_am_rdma.c",
	},
	{
		Name:     StuckTurn,
		In:       []Span{{Family: OpenMPI, From: Version{5}}},
		Problem:  "Communicators are made in turn, by their parents' ids. One whose making a death has failed keeps the turn, so shrinking a younger communicator never ends.",
		Remedy:   "MPI_COMM_SELF is copied before each shrink. That frees the turn, unless the parent was MPI_COMM_WORLD.",
		Upstream: ompi + "blob/v5.0.10/ompi/communicator/comm_cid.c",
	},
	{
		Name:     WindowFile,
		In:       openMPI4,
		Problem:  "osc rdma names its shared file after the communicator's number, which disjoint groups on one node have in common.",
		Remedy:   "Each window's file is made in a directory of its own.",
		Upstream: ompi + "pull/9495",
	},
	{
		Name:     FirstContact,
		In:       openMPI,
		Probe:    "osc rdma or osc pt2pt serves the window",
		Problem:  "The first access to a rank blocks inside the call, on that rank or on its node's leader, which may be dead by then.",
		Remedy:   "Up to 256 ranks, each is read from once as the window is made. With more, the first access runs on a stack of its own and can be left waiting, and a recovery replaces a window that has lost a leader.",
		Upstream: ompi + "blob/v5.0.10/ompi/mca/osc/rdma/osc_rdma_peer.c",
	},
	{
		Name:     EventTick,
		In:       openMPI5,
		Probe:    "ULFM is on",
		Problem:  "News of a death waits for the event loop, which turns only every 10 ms unless TCP is in use. An agreement waits for the last rank to hear.",
		Remedy:   "The loop is turned after a revocation, and every 200 µs of a wait in this library.",
		Upstream: ompi + "blob/v5.0.7/opal/runtime/opal_progress.c",
	},
	{
		Name:     UCXRequests,
		In:       openMPI5,
		Probe:    "osc ucx serves the window",
		Problem:  "A get's request completes only after all earlier gets to any rank, so one to a dead rank holds up all later ones.",
		Remedy:   "Gets have no requests, and a rank is flushed once its bytes are seen to have arrived.",
		Upstream: ompi + "blob/v5.0.10/ompi/mca/osc/ucx/osc_ucx_comm.c",
	},
	{
		Name:    UCXThreads,
		In:      openMPI5,
		Probe:   "osc ucx serves the window",
		Problem: "UCX's single-threaded workers are driven from whichever thread calls MPI, at any thread level, and UCX aborts when it notices.",
		Remedy:  "From that window on, only the thread that made it may call MPI.",
	},
	{
		Name:     Pt2ptThreads,
		In:       openMPI,
		Probe:    "UCX is not in use",
		Problem:  "osc pt2pt, which alone makes windows over TCP on 4.1, refuses MPI_THREAD_MULTIPLE.",
		Remedy:   "The progress thread takes turns with the program at MPI_THREAD_SERIALIZED.",
		Upstream: ompi + "blob/v4.1.4/ompi/mca/osc/pt2pt/osc_pt2pt_component.c",
	},
	{
		Name:     FinalizeHangs,
		In:       openMPI,
		Probe:    "a rank has died",
		Problem:  "MPI_Finalize may wait for the dead for ever, or abort on a window that could not be freed.",
		Remedy:   "The survivors deliver their last messages, and exit without it.",
		Upstream: ompi + "blob/v5.0.10/ompi/runtime/ompi_mpi_finalize.c",
	},
	{
		Name:     StaleSession,
		In:       []Span{{Family: OpenMPI, From: Version{5}, Before: Version{5, 0, 8}}},
		Problem:  "A daemon names its directory after its process id, and with PMIx 5.0.5 or later exits if a daemon that was killed has left one of that name. mpirun then says that it has lost communication.",
		Remedy:   "The launcher puts these directories under one that is named after the run, also on hosts that have no agent.",
		Upstream: "https://github.com/openpmix/prrte/commit/01b378ac31",
	},
	{
		Name:    UCXCMA,
		In:      openMPI,
		Probe:   "osc ucx serves the window, and the job is to outlive a rank",
		Problem: "UCX's cma transport aborts a reader when a holder on the same node dies.",
		Remedy:  "The launcher leaves cma out of UCX_TLS.",
	},
	{
		Name:     ULFMTransports,
		In:       openMPI5,
		Probe:    "ULFM is on",
		Problem:  "ULFM works with pml ob1 only. pml ucx and the ofi, psm2 and portals4 MTLs crash or hang under it, so Omni-Path and Slingshot lose their native path.",
		Remedy:   "None is selected with ULFM. A job that restarts needs no ULFM, and keeps them.",
		Upstream: ompi + "blob/v5.0.10/docs/features/ulfm.rst",
	},
	{
		Name:     HydraSignal,
		In:       mpichFamily,
		Probe:    "MPI_Init changed a handler of a Go program",
		Problem:  "Hydra announces a death with SIGUSR1. MPI_Init installs a handler for it that runs on a goroutine's stack and calls Go's with the wrong arguments.",
		Remedy:   "Go's handler is put back.",
		Upstream: mpich + "blob/v4.3.2/src/mpid/ch4/src/ch4_globals.c",
	},
	{
		Name:    SelfProbe,
		In:      mpichFamily,
		Problem: "A probe of a communicator of one rank is answered without serving other ranks.",
		Remedy:  "Progress probes MPI_COMM_WORLD.",
	},
	{
		Name:    OpenWindows,
		In:      mpichFamily,
		Problem: "MPI_Finalize aborts if a window is open.",
		Remedy:  "Windows that are left are freed as MPI ends.",
	},
	{
		Name:     UCXFinalize,
		In:       []Span{{Family: MPICH, Before: Version{4, 2}, Device: "ch4:ucx"}},
		Problem:  "MPI_Finalize flushes its UCX connections and then waits for the other ranks without serving their flushes, which hangs over TCP.",
		Remedy:   "The ranks exchange a byte with each other, and then meet through Hydra, outside MPI. Under another launcher they pause for 50 ms.",
		Upstream: mpich + "pull/6596",
	},
}
