// What the probes report. Totals are kept here, so they stay exact when the ring
// overflows; events carry only what the timeline needs.
#pragma once

#include "follow.h"
#include "process.h"

#define EVENT_RING_BYTES (16 << 20)

// As in package tracereport.
enum { NO_TARGET = -1, UNKNOWN_TARGET = -2, UNKNOWN_BYTES = -1 };

enum kind {
	KIND_TRANSFER,  // object: the window
	KIND_TRANSPORT,
	KIND_READ,      // a direct read; slot: how long it took
	KIND_REQUEST,   // the thread's latest transfer has returned; object: its request, in slot
	KIND_DONE,      // object: a request that has completed, in slot
	KIND_WAITED,    // the end of a run of KIND_DONE that had FLAG_MORE
	KIND_FREED,     // object: a request that nobody will wait for, in slot
	KIND_SYNCED,    // object: the window; slot: when the call began; target: -1 for all
	KIND_DOUBT,     // a call may have completed transfers unseen
	KIND_BEGIN,     // object, slot and bytes: the name
	KIND_END,
};

enum flag {
	FLAG_FAILED = 1, // the call returned an error
	FLAG_SHARED = 2, // see is_shared_request
	FLAG_MORE = 4,   // the same call may have completed further requests
	FLAG_UNTIMED = 8, // no probe will see this transfer complete
};

struct event {
	__u64 time_ns;
	__u64 object, slot;
	__s64 bytes;
	__u32 process, thread;
	__s32 target; // in the window's group
	__s32 peer;   // in the world
	enum kind kind;
	__u32 call;
	enum flag flags;
	__u32 gaps;   // the process's, so far
};

struct flow {
	__u32 process, call;
	__s32 peer;
};

struct total {
	__u64 calls, bytes, unsized;
};

HASH(processes, MAX_PROCESSES, __u32, struct process);
HASH(totals, 1 << 17, struct flow, struct total);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, EVENT_RING_BYTES);
} events SEC(".maps");

__u64 lost_events, lost_counts;

static __always_inline struct event new_event(const struct process *p, __u64 time_ns) {
	return (struct event){.time_ns = time_ns, .process = p->id, .thread = bpf_get_current_pid_tgid(), .peer = NO_TARGET};
}

static __always_inline void lose_event(struct process *p) {
	ADD(lost_events, 1);
	ADD(p->gaps, 1);
}

static __always_inline void emit(struct process *p, struct event *e, enum kind kind) {
	e->kind = kind;
	e->gaps = p->gaps;
	// A wake-up costs more than the rest of the probe, so the tracer polls, and
	// is woken only when it falls behind.
	bool filling = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) > EVENT_RING_BYTES / 4;
	if (bpf_ringbuf_output(&events, e, sizeof *e, filling ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP))
		lose_event(p);
}

static __always_inline void count(struct process *p, struct event *e, enum kind kind) {
	struct flow flow = {e->process, e->call, e->peer};
	struct total blank = {}, *total = find_or_add(&totals, &flow, &blank);
	if (total) {
		ADD(total->calls, 1);
		if (e->bytes == UNKNOWN_BYTES)
			ADD(total->unsized, 1);
		else
			ADD(total->bytes, e->bytes);
	} else {
		ADD(lost_counts, 1);
	}
	emit(p, e, kind);
}
