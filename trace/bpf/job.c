// The probes in the job's processes. Totals are kept here, so they stay exact
// when the ring overflows; events carry only what the timeline needs.
//
// Each hit costs the job a trap, so a transfer gets one, at its entry. Only the
// calls that complete transfers are also probed at their return.

#include "follow.h"
#include "handles.h"

#define EVENT_RING_BYTES (16 << 20)
#define MAX_REQUESTS 256 // of one wait or test call, a power of two

// What a probe is on. The tracer says so in the probe's cookie.
enum hook {
	HOOK_ENTRY_POINT,
	HOOK_LOADER,
	HOOK_TRANSFER,  // detail: enum transfer
	HOOK_SYNC,      // detail: enum sync
	HOOK_WAIT,      // detail: enum wait
	HOOK_TRANSPORT, // detail: enum length
	HOOK_BEGIN,     // detail: the word of pt_regs that points at the name
	HOOK_END,       // likewise
	HOOK_SYNC_RETURN,
	HOOK_WAIT_RETURN,
};

enum transfer { TRANSFER_REQUEST = 1, TRANSFER_LARGE_COUNT = 2 };
enum sync { SYNC_WINDOW, SYNC_TARGET_WINDOW, SYNC_ASSERT_WINDOW };
enum wait { WAIT_ONE, WAIT_ARRAY };
enum length { LENGTH_THIRD, LENGTH_SIXTH, LENGTH_SIXTH_32 };

struct cookie {
	__u8 hook, call, detail, unused;
	__u32 pid;
};

enum kind {
	KIND_TRANSFER,  // object: the window; slot: where its request goes, or 0
	KIND_TRANSPORT,
	KIND_REQUEST,   // object: the request that a transfer left in slot
	KIND_DONE,      // object: a request that has completed, in slot
	KIND_SYNCED,    // object: the window; slot: when the call began; target: -1 for all
	KIND_BEGIN,     // object, slot and bytes: the name
	KIND_END,
};

struct event {
	__u64 time_ns;
	__u64 object, slot, bytes;
	__u32 process, thread;
	__s32 target; // in the window's group
	__s32 peer;   // in the world if known, otherwise target
	enum kind kind;
	__u32 call;
};

struct flow {
	__u32 process, call;
	__s32 peer;
};

struct total {
	__u64 calls, bytes;
};

// A thread's state between two probes.
struct thread {
	__u64 fresh_slot; // of the latest transfer's request, not yet read
	__u64 window, began_ns, array;
	__s32 target;
	__u32 requests;
	union handles {
		__u64 wide[MAX_REQUESTS];
		__u32 narrow[MAX_REQUESTS];
	} before, after;
};

HASH(processes, MAX_PROCESSES, __u32, struct process);
HASH(threads, 1024, __u64, struct thread);
HASH(totals, 1 << 17, struct flow, struct total);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, EVENT_RING_BYTES);
} events SEC(".maps");

__u64 lost_events, lost_counts, unsized_calls, untranslated_calls;

static const struct thread blank_thread;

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
} *unused_exported;

static __always_inline void emit(struct event *e) {
	// A wake-up costs more than the rest of the probe, so the tracer polls, and
	// is woken only when it falls behind.
	bool filling = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) > EVENT_RING_BYTES / 4;
	if (bpf_ringbuf_output(&events, e, sizeof *e, filling ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP))
		ADD(lost_events, 1);
}

static __always_inline void count(struct event *e) {
	struct flow flow = {e->process, e->call, e->peer};
	struct total blank = {}, *total = find_or_add(&totals, &flow, &blank);
	if (total) {
		ADD(total->calls, 1);
		ADD(total->bytes, e->bytes);
	} else {
		ADD(lost_counts, 1);
	}
	emit(e);
}

static __always_inline struct thread *this_thread(void) {
	__u64 id = bpf_get_current_pid_tgid();
	struct thread *t = find_or_add(&threads, &id, &blank_thread);
	if (!t)
		ADD(lost_events, 1);
	return t;
}

// A request does not exist until its transfer returns. Reading it at the
// thread's next probe saves probing that return.
static __always_inline void report_fresh_request(struct process *p, struct thread *t, struct event e) {
	if (!t->fresh_slot)
		return;
	e.kind = KIND_REQUEST;
	e.slot = t->fresh_slot;
	e.object = 0;
	read_user(&e.object, handle_bytes(p), e.slot);
	t->fresh_slot = 0;
	emit(&e);
}

// MPI_Get(origin, count, type, target, displacement, count, type, window), and
// the same for puts. The request forms add a pointer to the request.
static __always_inline void on_transfer(void *regs, struct process *p, struct event *e, __u8 detail) {
	struct { __u64 target_type, window, slot; } rest;
	if (arm64) {
		rest.window = REGISTER(regs, 7);
		rest.slot = PEEK(__u64, REGISTER(regs, 31));
	} else {
		read_user(&rest, sizeof rest, REGISTER(regs, 19) + 8);
	}
	if (detail & TRANSFER_REQUEST) {
		struct thread *t = this_thread();
		if (t) {
			report_fresh_request(p, t, *e);
			t->fresh_slot = rest.slot;
		}
		p->has_requests = true;
		e->slot = rest.slot;
	}
	e->kind = KIND_TRANSFER;
	e->object = as_handle(p, rest.window);
	e->target = ARG(regs, 3);
	if (e->target >= 0) { // MPI_PROC_NULL moves nothing
		__s64 elements = ARG(regs, 1), size = type_size(p, ARG(regs, 2));
		if (!(detail & TRANSFER_LARGE_COUNT))
			elements = (__s32)elements;
		if (size < 0)
			ADD(unsized_calls, 1);
		else if (elements > 0)
			e->bytes = elements * size;
		e->peer = world_rank(p, e->object, e->target);
		if (e->peer < 0) {
			e->peer = e->target;
			ADD(untranslated_calls, 1);
		}
	}
	count(e);
}

static __always_inline void on_transport(void *regs, struct event *e, __u8 detail) {
	e->kind = KIND_TRANSPORT;
	e->bytes = detail == LENGTH_THIRD ? ARG(regs, 2) : ARG(regs, 5);
	if (detail == LENGTH_SIXTH_32)
		e->bytes = (__u32)e->bytes;
	count(e);
}

static __always_inline void on_sync(void *regs, struct process *p, struct event *e, __u8 detail) {
	struct thread *t = this_thread();
	if (!t)
		return;
	t->window = as_handle(p, detail == SYNC_WINDOW ? ARG(regs, 0) : ARG(regs, 1));
	t->target = detail == SYNC_TARGET_WINDOW ? ARG(regs, 0) : -1;
	// Syncing with MPI_PROC_NULL completes nothing.
	t->began_ns = detail == SYNC_TARGET_WINDOW && t->target < 0 ? 0 : e->time_ns;
}

static __always_inline void on_sync_return(struct event *e) {
	struct thread *t = this_thread();
	if (!t || !t->began_ns)
		return;
	e->kind = KIND_SYNCED;
	e->object = t->window;
	e->slot = t->began_ns;
	e->target = t->target;
	t->began_ns = 0;
	emit(e);
}

// Every wait and test call overwrites the requests that it completes with
// MPI_REQUEST_NULL, so one comparison serves them all.
static __always_inline void on_wait(void *regs, struct process *p, struct event *e, __u8 detail) {
	struct thread *t = p->has_requests ? this_thread() : 0;
	if (!t)
		return;
	report_fresh_request(p, t, *e);
	__u64 requests = detail == WAIT_ONE ? 1 : (__u32)ARG(regs, 0);
	if (requests > MAX_REQUESTS)
		requests = MAX_REQUESTS;
	t->array = detail == WAIT_ONE ? ARG(regs, 0) : ARG(regs, 1);
	t->requests = read_user(&t->before, requests * handle_bytes(p), t->array) ? 0 : requests;
}

static __always_inline void on_wait_return(struct process *p, struct event *e) {
	struct thread *t = p->has_requests ? this_thread() : 0;
	if (!t)
		return;
	__u64 requests = t->requests, width = handle_bytes(p);
	t->requests = 0;
	if (requests > MAX_REQUESTS || read_user(&t->after, requests * width, t->array))
		return;
	e->kind = KIND_DONE;
	for (__u32 i = 0; i < MAX_REQUESTS && i < requests; i++) {
		e->object = width == 8 ? t->before.wide[i] : t->before.narrow[i];
		e->slot = t->array + i * width;
		if (e->object != (width == 8 ? t->after.wide[i] : t->after.narrow[i]))
			emit(e);
	}
}

static __always_inline void on_mark(void *regs, struct event *e, enum kind kind, __u8 word) {
	__u64 name = 0;
	bpf_probe_read_kernel(&name, sizeof name, (__u64 *)regs + word);
	(void)PEEK(char, name); // brings the page in, where that is allowed
	bpf_probe_read_user_str(&e->object, 3 * sizeof e->object, (void *)name);
	e->kind = kind;
	emit(e);
}

SEC("uprobe")
int on_probe(void *regs) {
	union { __u64 word; struct cookie is; } cookie = {bpf_get_attach_cookie(regs)};
	// A probe also fires in whatever shares its process's memory after a vfork.
	__u32 pid = current_pid();
	struct process *p = pid == cookie.is.pid ? bpf_map_lookup_elem(&processes, &pid) : 0;
	if (!p)
		return 0;
	struct event e = {
		.time_ns = bpf_ktime_get_ns(),
		.process = p->id,
		.thread = bpf_get_current_pid_tgid(),
		.peer = -1,
		.call = cookie.is.call,
	};
	switch (cookie.is.hook) {
	case HOOK_ENTRY_POINT: at_entry_point(pid); break;
	case HOOK_LOADER:      notify(pid, CHANGE_CODE, false, 0); break;
	case HOOK_TRANSFER:    on_transfer(regs, p, &e, cookie.is.detail); break;
	case HOOK_TRANSPORT:   on_transport(regs, &e, cookie.is.detail); break;
	case HOOK_SYNC:        on_sync(regs, p, &e, cookie.is.detail); break;
	case HOOK_SYNC_RETURN: on_sync_return(&e); break;
	case HOOK_WAIT:        on_wait(regs, p, &e, cookie.is.detail); break;
	case HOOK_WAIT_RETURN: on_wait_return(p, &e); break;
	case HOOK_BEGIN:       on_mark(regs, &e, KIND_BEGIN, cookie.is.detail); break;
	case HOOK_END:         on_mark(regs, &e, KIND_END, cookie.is.detail); break;
	}
	return 0;
}

SEC("raw_tp/sched_process_exit")
int on_exit(struct bpf_raw_tracepoint_args *ctx) {
	__u64 id = bpf_get_current_pid_tgid();
	bpf_map_delete_elem(&threads, &id);
	at_thread_exit((void *)ctx->args[0]);
	return 0;
}
