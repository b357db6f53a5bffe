// Follows the calls that complete transfers, from their entry to their exit.
//
// The kernel's return probes replace the return address, which ends a program
// that throws an exception through the call. So exits are ordinary probes near
// the function's return instructions (exits.go), and a call may leave unseen.
#pragma once

#include "events.h"
#include "handles.h"

// The requests of one wait or test call are compared in chunks.
#define CHUNK_REQUESTS 256
#define MAX_CHUNKS 256

enum sync { SYNC_WINDOW, SYNC_TARGET_WINDOW, SYNC_ASSERT_WINDOW };
enum wait { WAIT_ONE, WAIT_ARRAY };

// How an exit's probe learns the call's result: from that word of pt_regs, or thus.
enum result { RESULT_SUCCESS = 64, RESULT_FAILURE };

// The detail of an exit: an x86 condition code or EXIT_ALWAYS, and how many words
// above the stack or frame pointer the stack pointer was at the entry.
enum exit { EXIT_ALWAYS = 16, EXIT_FROM_FRAME = 32, EXIT_WORDS_SHIFT = 6 };

enum inside { INSIDE_NOTHING, INSIDE_TRANSFER, INSIDE_SYNC, INSIDE_WAIT_ONE, INSIDE_WAIT_ARRAY };

union chunk {
	__u64 wide[CHUNK_REQUESTS];
	__u32 narrow[CHUNK_REQUESTS];
};

// The call that a thread is in.
struct thread {
	enum inside inside;
	__s32 number; // a target, or how many requests
	__u64 stack, began_ns;
	__u64 object; // a window, or a request
	__u64 slot;   // of the request, or the first
	union chunk after;
};

struct chunk_key {
	__u64 thread, index;
};

HASH(threads, 4096, __u64, struct thread);
HASH(chunks, 2048, struct chunk_key, union chunk);

static const struct thread blank_thread;

static __always_inline struct thread *enter(void *regs, struct process *p, struct event e, enum inside inside) {
	__u64 id = bpf_get_current_pid_tgid();
	struct thread *t = find_or_add(&threads, &id, &blank_thread);
	if (!t) {
		lose_event(p);
		return 0;
	}
	if (t->inside) // it was left by an exception, or has called an error handler
		emit(p, &e, KIND_DOUBT);
	t->inside = inside;
	t->stack = STACK_POINTER(regs);
	return t;
}

static __always_inline void on_sync(void *regs, struct process *p, struct event *e, __u16 detail) {
	__s32 target = ARG(regs, 0);
	if (detail == SYNC_TARGET_WINDOW && target < 0)
		return; // MPI_PROC_NULL
	struct thread *t = enter(regs, p, *e, INSIDE_SYNC);
	if (!t)
		return;
	t->object = as_handle(p, detail == SYNC_WINDOW ? ARG(regs, 0) : ARG(regs, 1));
	t->number = detail == SYNC_TARGET_WINDOW ? target : -1;
	t->began_ns = e->time_ns;
}

static __always_inline long read_chunk(union chunk *to, __u64 array, __u64 index, __u64 requests, __u64 width) {
	__u64 left = requests - index * CHUNK_REQUESTS, bytes = (left < CHUNK_REQUESTS ? left : CHUNK_REQUESTS) * width;
	asm volatile("" : "+r"(bytes)); // the verifier must see the bound on this very value
	return bytes > sizeof *to ? -1 : read_user(to, bytes, array + index * CHUNK_REQUESTS * width);
}

APART int save_chunk(__u64 array, __u64 index, __u64 requests, __u64 width) {
	struct chunk_key key = {bpf_get_current_pid_tgid(), index};
	union chunk *before = find_or_add(&chunks, &key, &blank_thread.after);
	return before && !read_chunk(before, array, index, requests, width);
}

APART int save_requests(__u64 array, __u64 requests, __u64 width) {
	for (__u64 index = 0; index < MAX_CHUNKS && index * CHUNK_REQUESTS < requests; index++)
		if (!save_chunk(array, index, requests, width))
			return false;
	return requests <= MAX_CHUNKS * CHUNK_REQUESTS;
}

// Every wait and test call overwrites the requests that it completes with
// MPI_REQUEST_NULL, so one comparison serves them all.
static __always_inline void on_wait(void *regs, struct process *p, struct event *e, __u16 detail) {
	struct thread *t = p->has_requests ? enter(regs, p, *e, detail == WAIT_ONE ? INSIDE_WAIT_ONE : INSIDE_WAIT_ARRAY) : 0;
	if (!t)
		return;
	bool saved;
	if (detail == WAIT_ONE) {
		t->slot = ARG(regs, 0);
		t->object = 0;
		saved = !read_user(&t->object, handle_bytes(p), t->slot);
	} else {
		t->number = ARG(regs, 0);
		t->slot = ARG(regs, 1);
		saved = save_requests(t->slot, (__u32)t->number, handle_bytes(p));
	}
	if (!saved)
		emit(p, e, KIND_DOUBT);
}

static __always_inline void on_request_free(void *regs, struct process *p, struct event *e) {
	e->slot = ARG(regs, 0);
	if (p->has_requests)
		emit(p, e, read_user(&e->object, handle_bytes(p), e->slot) ? KIND_DOUBT : KIND_FREED);
}

APART int report_done(__u32 pid, __u64 time_ns, __u64 request, __u64 slot, __u32 flags) {
	struct process *p = bpf_map_lookup_elem(&processes, &pid);
	if (!p)
		return 0;
	struct event e = new_event(p, time_ns);
	e.object = request;
	e.slot = slot;
	e.flags = flags;
	emit(p, &e, KIND_DONE);
	return 0;
}

enum { CHUNK_CHANGED = 1, CHUNK_LOST = 2 };

APART int compare_chunk(__u32 pid, __u64 time_ns, __u64 index, __u64 width, __u32 flags) {
	struct chunk_key key = {bpf_get_current_pid_tgid(), index};
	struct thread *t = bpf_map_lookup_elem(&threads, &key.thread);
	union chunk *before = bpf_map_lookup_elem(&chunks, &key);
	if (!t || !before || read_chunk(&t->after, t->slot, index, (__u32)t->number, width))
		return CHUNK_LOST;
	int found = 0;
	__u64 first = index * CHUNK_REQUESTS;
	for (__u64 i = 0; i < CHUNK_REQUESTS && first + i < (__u32)t->number; i++) {
		__u64 request = width == 8 ? before->wide[i] : before->narrow[i];
		if (request != (width == 8 ? t->after.wide[i] : t->after.narrow[i]))
			found |= CHUNK_CHANGED | report_done(pid, time_ns, request, t->slot + (first + i) * width, flags);
	}
	bpf_map_delete_elem(&chunks, &key);
	return found;
}

APART int compare_requests(__u32 pid, __u64 time_ns, __u64 requests, __u64 width, __u32 flags) {
	int found = 0;
	for (__u64 index = 0; index < MAX_CHUNKS && index * CHUNK_REQUESTS < requests; index++)
		found |= compare_chunk(pid, time_ns, index, width, flags);
	return found;
}

// holds reports whether an x86 jump with this condition code would be taken.
APART int holds(__u32 condition, __u32 flags) {
	__u32 carry = flags & 1, parity = flags >> 2 & 1, zero = flags >> 6 & 1, sign = flags >> 7 & 1, overflow = flags >> 11 & 1;
	__u32 less = sign ^ overflow;
	__u32 all = overflow | carry << 1 | zero << 2 | (carry | zero) << 3 | sign << 4 | parity << 5 | less << 6 | (less | zero) << 7;
	return (all >> (condition >> 1 & 7) ^ condition) & 1;
}

static __always_inline void on_call_exit(void *regs, __u32 pid, struct process *p, struct event *e, __u8 result, __u16 detail) {
	__u64 id = bpf_get_current_pid_tgid();
	struct thread *t = bpf_map_lookup_elem(&threads, &id);
	if (!t || !t->inside || (!(detail & EXIT_ALWAYS) && !holds(detail, REGISTER(regs, 18))))
		return;
	// Other functions may end in the same code, and calls may nest.
	if (t->stack != (detail & EXIT_FROM_FRAME ? REGISTER(regs, 4) : STACK_POINTER(regs)) + (detail >> EXIT_WORDS_SHIFT) * 8)
		return;
	if (result == RESULT_FAILURE || (result != RESULT_SUCCESS && (__u32)any_register(regs, result)))
		e->flags = FLAG_FAILED;

	enum inside inside = t->inside;
	t->inside = INSIDE_NOTHING;
	if (inside == INSIDE_SYNC) {
		e->object = t->object;
		e->slot = t->began_ns;
		e->target = t->number;
		emit(p, e, KIND_SYNCED);
	} else if (inside == INSIDE_WAIT_ARRAY) {
		int found = compare_requests(pid, e->time_ns, (__u32)t->number, handle_bytes(p), e->flags | FLAG_MORE);
		if (found)
			emit(p, e, found & CHUNK_LOST ? KIND_DOUBT : KIND_WAITED);
	} else if (read_user(&e->object, handle_bytes(p), e->slot = t->slot)) {
		emit(p, e, KIND_DOUBT);
	} else if (inside == INSIDE_TRANSFER) {
		if (is_shared_request(p, e->object))
			e->flags |= FLAG_SHARED;
		emit(p, e, KIND_REQUEST);
	} else if (e->object != t->object) {
		e->object = t->object;
		emit(p, e, KIND_DONE);
	}
}

static __always_inline void forget_thread(void) {
	struct chunk_key key = {bpf_get_current_pid_tgid(), 0};
	if (bpf_map_delete_elem(&threads, &key.thread) == 0)
		bpf_map_delete_elem(&chunks, &key);
}
