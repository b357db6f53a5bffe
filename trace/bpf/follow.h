// Keeps the set of the job's processes, and tells the tracer when one needs
// probes. Process ids are those of the tracer's pid namespace throughout.
#pragma once

#include "common.h"

#define SIGSTOP 19
#define MAX_PROCESSES 16384
#define MAX_NAMESPACE_DEPTH 8
#define MAX_ENVIRONMENT_PIECES 768
#define MAX_LIBRARIES 1024

struct ns_common { unsigned int inum; } KERNEL_STRUCT;
struct pid_namespace { struct ns_common ns; } KERNEL_STRUCT;
struct upid { int nr; struct pid_namespace *ns; } KERNEL_STRUCT;
struct pid { unsigned int level; struct upid numbers[1]; } KERNEL_STRUCT;
typedef struct { int counter; } atomic_t;
struct signal_struct { atomic_t live; } KERNEL_STRUCT;
struct mm_struct { unsigned long env_start, env_end; } KERNEL_STRUCT;
struct task_struct {
	int pid, tgid, exit_code;
	struct task_struct *group_leader;
	struct pid *thread_pid;
	struct signal_struct *signal;
	struct mm_struct *mm;
} KERNEL_STRUCT;

volatile const __u32 pid_namespace; // its inode, or 0 for the initial one
volatile const __u32 tracer_uid;

__u32 launcher_tid;   // a thread of the tracer, while it starts the command
__u32 holding;        // cleared when the tracer will no longer answer holds
__u64 lost_processes; // not followed, or not announced

enum member {
	MEMBER_RUNNING,
	MEMBER_LAUNCHED, // the command itself, before its exec
	MEMBER_LOADING,  // held at its exec, and to be held again at its entry point
};

HASH(job, MAX_PROCESSES, __u32, __u32);

enum change { CHANGE_CODE, CHANGE_EXEC, CHANGE_EXIT };

struct notice {
	__u64 time_ns;
	__u32 pid;
	enum change change;
	__u32 held;   // the process is stopped until the tracer sends SIGCONT
	__u32 status; // CHANGE_EXIT: as from wait
};

// Notices have their own ring, so that a flood of events cannot displace one.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} notices SEC(".maps");

// thread_id is 0 for a task outside the tracer's namespace.
static __always_inline __u32 thread_id(struct task_struct *task) {
	if (!pid_namespace)
		return BPF_CORE_READ(task, pid);
	struct pid *pid = BPF_CORE_READ(task, thread_pid);
	__u32 depth = BPF_CORE_READ(pid, level);
	for (__u32 level = 0; level < MAX_NAMESPACE_DEPTH && level <= depth; level++) {
		struct upid *id = (void *)pid + bpf_core_field_offset(pid->numbers) + level * bpf_core_type_size(struct upid);
		if (BPF_CORE_READ(id, ns, ns.inum) == pid_namespace)
			return BPF_CORE_READ(id, nr);
	}
	return 0;
}

static __always_inline __u32 current_pid(void) {
	if (!pid_namespace)
		return bpf_get_current_pid_tgid() >> 32;
	struct task_struct *task = (void *)bpf_get_current_task();
	return thread_id(BPF_CORE_READ(task, group_leader));
}

// notify may also stop the calling process, but only once it is sure that the
// tracer will hear of it and has the right to wake it.
static __always_inline void notify(__u32 pid, enum change change, bool hold, __u32 status) {
	struct notice *n = bpf_ringbuf_reserve(&notices, sizeof *n, 0);
	if (!n) {
		ADD(lost_processes, 1);
		return;
	}
	*n = (struct notice){.time_ns = bpf_ktime_get_ns(), .pid = pid, .change = change, .status = status};
	if (hold && holding && (tracer_uid == 0 || tracer_uid == (__u32)bpf_get_current_uid_gid()))
		n->held = bpf_send_signal(SIGSTOP) == 0;
	bpf_ringbuf_submit(n, 0);
}

// Eight characters as the little-endian word that they are in memory.
#define WORD(s)                                                                                      \
	((__u64)s[0] | (__u64)s[1] << 8 | (__u64)s[2] << 16 | (__u64)s[3] << 24 | (__u64)s[4] << 32 | \
	 (__u64)s[5] << 40 | (__u64)s[6] << 48 | (__u64)s[7] << 56)

// is_rank reports whether a launcher has given the process a rank. Nothing else
// is held: sudo, su and interactive shells react when a child stops. The names
// are those of rankVariables in rank.go.
static __always_inline bool is_rank(struct task_struct *task) {
	__u64 at = BPF_CORE_READ(task, mm, env_start), end = BPF_CORE_READ(task, mm, env_end);
	for (int i = 0; i < MAX_ENVIRONMENT_PIECES; i++) {
		__u64 text[32];
		text[0] = text[1] = 0;
		long length = bpf_probe_read_user_str(text, sizeof text, (void *)at);
		if (at >= end || length <= 0)
			return false;
		if (text[0] == WORD("PMIX_RAN") || text[0] == WORD("PMI_RANK") || text[0] == WORD("OMPI_COM") ||
		    text[0] << 8 == WORD("\0PMI_ID=") || text[0] == WORD("MV2_COMM") || text[0] == WORD("PALS_RAN") ||
		    (text[0] == WORD("SLURM_PR") && (__u32)text[1] == (__u32)WORD("OCID    ")))
			return true;
		// A full buffer ends in a NUL that the variable does not have there.
		at += length - ((__u64)length / sizeof text);
	}
	return true; // an environment this large is most likely a cluster job's
}

SEC("raw_tp/sched_process_fork")
int on_fork(struct bpf_raw_tracepoint_args *ctx) {
	struct task_struct *parent = (void *)ctx->args[0], *child = (void *)ctx->args[1];
	if (BPF_CORE_READ(child, pid) != BPF_CORE_READ(child, tgid))
		return 0; // a thread
	__u32 pid = current_pid(), member = MEMBER_RUNNING, launcher = launcher_tid;
	if (launcher && thread_id(parent) == launcher)
		member = MEMBER_LAUNCHED;
	else if (!bpf_map_lookup_elem(&job, &pid))
		return 0;
	pid = thread_id(child);
	if (bpf_map_update_elem(&job, &pid, &member, BPF_ANY))
		ADD(lost_processes, 1);
	else
		notify(pid, CHANGE_CODE, false, 0);
	return 0;
}

// A uprobe for one process can be placed only once that process exists. So that
// no call is missed, a rank waits twice: here, while the tracer probes its
// entry point, and there, with its libraries mapped, while it probes those.
SEC("raw_tp/sched_process_exec")
int on_exec(struct bpf_raw_tracepoint_args *ctx) {
	__u32 pid = current_pid(), *member = bpf_map_lookup_elem(&job, &pid);
	if (!member)
		return 0;
	bool hold = *member == MEMBER_LAUNCHED || is_rank((void *)ctx->args[0]);
	*member = hold ? MEMBER_LOADING : MEMBER_RUNNING;
	notify(pid, CHANGE_EXEC, hold, 0);
	return 0;
}

static __always_inline void at_entry_point(__u32 pid) {
	__u32 *member = bpf_map_lookup_elem(&job, &pid);
	if (!member)
		return;
	bool hold = *member == MEMBER_LOADING;
	*member = MEMBER_RUNNING;
	notify(pid, CHANGE_CODE, hold, 0);
}

// names_mpi reports whether the last part of a path starts with "libmpi".
APART int names_mpi(__u64 path) {
	char text[256];
	long length = bpf_probe_read_user_str(text, sizeof text, (void *)path);
	for (int at = sizeof text - 8; at >= 0; at--) {
		if (at < length && (at == 0 || text[at - 1] == '/'))
			return PEEK(__u64, path + at) << 16 == WORD("\0\0libmpi");
	}
	return false;
}

// Offsets in struct r_debug and struct link_map of <link.h>.
enum { DEBUG_MAP = 8, DEBUG_STATE = 24, MAP_NAME = 8, MAP_NEXT = 24 };

// has_mapped_mpi reports whether the dynamic loader has just finished mapping
// libraries, and an MPI is among them. None of their code has run then.
APART int has_mapped_mpi(__u64 r_debug) {
	if (PEEK(__u32, r_debug + DEBUG_STATE))
		return false;
	__u64 library = PEEK(__u64, r_debug + DEBUG_MAP);
	for (int i = 0; i < MAX_LIBRARIES && library; i++) {
		if (names_mpi(PEEK(__u64, library + MAP_NAME)))
			return true;
		library = PEEK(__u64, library + MAP_NEXT);
	}
	return false;
}

static __always_inline void at_thread_exit(struct task_struct *task) {
	if (BPF_CORE_READ(task, signal, live.counter))
		return;
	__u32 pid = current_pid();
	if (bpf_map_delete_elem(&job, &pid) == 0)
		notify(pid, CHANGE_EXIT, false, BPF_CORE_READ(task, exit_code));
}
