// The probes in the job's processes.
//
// Each hit costs the job a trap, so a transfer gets one, at its entry. Only those
// with a request, and the calls that complete transfers, are probed at their exit.

#include "completion.h"

#define MAX_READS 32 // in one mark of package readmark

// What a probe is on. The tracer says so in the probe's cookie.
enum hook {
	HOOK_ENTRY_POINT,
	HOOK_LOADER,
	HOOK_TRANSFER,  // detail: enum transfer
	HOOK_SYNC,      // detail: enum sync
	HOOK_WAIT,      // detail: enum wait
	HOOK_REQUEST_FREE,
	HOOK_EXIT,      // call: enum result; detail: enum exit
	HOOK_TRANSPORT, // detail: enum length
	HOOK_BEGIN,     // detail: the word of pt_regs that points at the name
	HOOK_END,       // likewise
	HOOK_READS,     // likewise, at a log
};

enum transfer {
	// The order of the arguments is that of one of these functions.
	TRANSFER_GET,
	TRANSFER_ACCUMULATE,
	TRANSFER_GET_ACCUMULATE,
	TRANSFER_FETCH_AND_OP,
	TRANSFER_COMPARE_AND_SWAP,
	TRANSFER_ORDER = 7,

	TRANSFER_REQUEST = 8,
	TRANSFER_LARGE_COUNT = 16,
	TRANSFER_FOREIGN = 32, // in a library of no known family
};

enum length { LENGTH_THIRD, LENGTH_SIXTH, LENGTH_SIXTH_32 };

struct cookie {
	__u8 hook, call;
	__u16 detail;
	__u32 pid;
};

// Types that only Go names must be reachable from a variable to stay in BTF.
struct exported {
	struct event event;
	struct notice notice;
	enum hook hook;
	enum member member;
	enum transfer transfer;
	enum sync sync;
	enum wait wait;
	enum length length;
	enum result result;
	enum exit exit;
} *unused_exported;

struct arguments {
	__u64 elements, datatype, target, window, slot;
};

static __always_inline struct arguments transfer_arguments(void *regs, __u16 order) {
	__u64 more[7]; // from the seventh on
	if (arm64) {
		more[0] = REGISTER(regs, 6);
		more[1] = REGISTER(regs, 7);
		read_user(more + 2, 5 * 8, STACK_POINTER(regs));
	} else {
		read_user(more, sizeof more, STACK_POINTER(regs) + 8);
	}
	switch (order) {
	case TRANSFER_GET:            return (struct arguments){ARG(regs, 1), ARG(regs, 2), ARG(regs, 3), more[1], more[2]};
	case TRANSFER_ACCUMULATE:     return (struct arguments){ARG(regs, 1), ARG(regs, 2), ARG(regs, 3), more[2], more[3]};
	// The target's count and datatype, since MPI_NO_OP ignores the origin's.
	case TRANSFER_GET_ACCUMULATE: return (struct arguments){more[2], more[3], more[0], more[5], more[6]};
	case TRANSFER_FETCH_AND_OP:   return (struct arguments){1, ARG(regs, 2), ARG(regs, 3), more[0]};
	default:                      return (struct arguments){1, ARG(regs, 3), ARG(regs, 4), more[0]};
	}
}

static __always_inline void on_transfer(void *regs, struct process *p, struct event *e, __u16 detail) {
	if (detail & TRANSFER_FOREIGN && p->family != FAMILY_UNKNOWN)
		return; // a wrapper, which calls the real one
	struct arguments a = transfer_arguments(regs, detail & TRANSFER_ORDER);
	if (!p->timed) {
		e->flags = FLAG_UNTIMED;
	} else if (detail & TRANSFER_REQUEST) {
		struct thread *t = enter(regs, p, *e, INSIDE_TRANSFER);
		if (t)
			t->slot = a.slot;
		p->has_requests = true;
	}
	e->object = as_handle(p, a.window);
	e->target = a.target;
	if (e->target >= 0) { // MPI_PROC_NULL moves nothing
		__s64 elements = detail & TRANSFER_LARGE_COUNT ? a.elements : (__s32)a.elements;
		if (elements > 0) {
			__s64 size = type_size(p, as_handle(p, a.datatype));
			e->bytes = size < 0 ? UNKNOWN_BYTES : elements * size;
		}
		__s32 peer = world_rank(p, e->object, e->target);
		e->peer = peer < 0 ? UNKNOWN_TARGET : peer;
	}
	count(p, e, KIND_TRANSFER);
}

static __always_inline void on_transport(void *regs, struct process *p, struct event *e, __u16 detail) {
	e->bytes = detail == LENGTH_THIRD ? ARG(regs, 2) : ARG(regs, 5);
	if (detail == LENGTH_SIXTH_32)
		e->bytes = (__u32)e->bytes;
	count(p, e, KIND_TRANSPORT);
}

static __always_inline void on_mark(void *regs, struct process *p, struct event *e, enum kind kind, __u8 word) {
	__u64 name = any_register(regs, word);
	(void)PEEK(char, name); // brings the page in, where that is allowed
	bpf_probe_read_user_str(&e->object, 3 * sizeof e->object, (void *)name);
	emit(p, e, kind);
}

// count_read takes the address of one entry of a log, and what to add to its times.
APART int count_read(__u32 pid, __u32 call, __u64 entry, __u64 to_our_clock) {
	struct process *p = bpf_map_lookup_elem(&processes, &pid);
	struct { __s64 began, ended, bytes, holder; } read;
	if (!p || read_user(&read, sizeof read, entry)) {
		ADD(lost_counts, 1);
		return 0;
	}
	struct event e = new_event(p, read.began + to_our_clock);
	e.call = call;
	e.slot = read.ended - read.began;
	e.bytes = read.bytes;
	e.peer = read.holder < 0 ? UNKNOWN_TARGET : read.holder;
	count(p, &e, KIND_READ);
	return 0;
}

static __always_inline void on_reads(void *regs, __u32 pid, struct event *e, __u8 word) {
	__u64 log = any_register(regs, word);
	struct { __u64 count, now; } head;
	if (read_user(&head, sizeof head, log))
		ADD(lost_counts, 1);
	for (__u64 i = 0; i < MAX_READS && i < head.count; i++)
		count_read(pid, e->call, log + sizeof head + i * 32, e->time_ns - head.now);
}

// A rank that loads its MPI with dlopen, as Python does, waits a third time.
static __always_inline void on_loader(__u32 pid, struct process *p) {
	bool hold = p->r_debug && has_mapped_mpi(p->r_debug);
	if (hold)
		p->r_debug = 0;
	notify(pid, CHANGE_CODE, hold, 0);
}

SEC("uprobe")
int on_probe(void *regs) {
	union { __u64 word; struct cookie is; } cookie = {bpf_get_attach_cookie(regs)};
	// A probe also fires in whatever shares its process's memory after a vfork.
	__u32 pid = current_pid();
	struct process *p = pid == cookie.is.pid ? bpf_map_lookup_elem(&processes, &pid) : 0;
	if (!p)
		return 0;
	struct event e = new_event(p, bpf_ktime_get_ns());
	e.call = cookie.is.call;
	__u16 detail = cookie.is.detail;
	switch (cookie.is.hook) {
	case HOOK_ENTRY_POINT:  at_entry_point(pid); break;
	case HOOK_LOADER:       on_loader(pid, p); break;
	case HOOK_TRANSFER:     on_transfer(regs, p, &e, detail); break;
	case HOOK_SYNC:         on_sync(regs, p, &e, detail); break;
	case HOOK_WAIT:         on_wait(regs, p, &e, detail); break;
	case HOOK_REQUEST_FREE: on_request_free(regs, p, &e); break;
	case HOOK_EXIT:         on_call_exit(regs, pid, p, &e, cookie.is.call, detail); break;
	case HOOK_TRANSPORT:    on_transport(regs, p, &e, detail); break;
	case HOOK_BEGIN:        on_mark(regs, p, &e, KIND_BEGIN, detail); break;
	case HOOK_END:          on_mark(regs, p, &e, KIND_END, detail); break;
	case HOOK_READS:        on_reads(regs, pid, &e, detail); break;
	}
	return 0;
}

SEC("raw_tp/sched_process_exit")
int on_exit(struct bpf_raw_tracepoint_args *ctx) {
	forget_thread();
	at_thread_exit((void *)ctx->args[0]);
	return 0;
}
