// Open MPI's objects: ompi/group/group.h and ompi/proc/proc.h of 4.1 and 5.0, as
// built without --enable-debug.
#pragma once

#include "process.h"

enum { GROUP_SIZE = 16, GROUP_MY_RANK = 20, GROUP_MEMBERS = 32, PROC_NAME = 40, WINDOW_WORDS = 64 };

// A name is 32 bits of job, of which a group keeps all but one, and then a rank.
#define JOB_OF(name) ((__u32)(name) & 0xffff7fff)
#define NO_NAME (~0ull)

static __always_inline __u64 member_name(__u64 group, __u32 index) {
	struct { __u32 size, my_rank, unused[2]; __u64 members; } g;
	if (read_user(&g, sizeof g, group + GROUP_SIZE) || index >= g.size)
		return NO_NAME;
	__u64 member = PEEK(__u64, g.members + index * 8ull), name;
	if (member & 1) // a peer not yet contacted is its name, not a pointer
		return (member & ~0xffffull) | (member >> 1 & 0x7fff);
	return read_user(&name, sizeof name, member + PROC_NAME) ? NO_NAME : name;
}

// Every object starts with a pointer to its class.
APART int find_group(__u64 window, __u64 group_class) {
	for (int offset = 8; offset < WINDOW_WORDS * 8; offset += 8)
		if (PEEK(__u64, PEEK(__u64, window + offset)) == group_class)
			return offset;
	return 0;
}

static __always_inline __s32 open_mpi_world_rank(struct process *p, __u64 window, __u32 target) {
	if (!p->members_offset) {
		__u32 offset = p->group_class ? find_group(window, p->group_class) : 0;
		if (!offset)
			return -1;
		__u64 group = PEEK(__u64, window + offset), own = member_name(group, PEEK(__u32, group + GROUP_MY_RANK));
		if (!is_own_rank(p, own >> 32))
			return -1;
		p->own_job = JOB_OF(own);
		p->members_offset = offset;
	}
	__u64 name = member_name(PEEK(__u64, window + p->members_offset), target);
	return JOB_OF(name) == p->own_job ? name >> 32 : -1;
}

// The tracer found size_offset from three datatypes of known size.
static __always_inline __s64 open_mpi_type_size(const struct process *p, __u64 datatype) {
	__s64 size;
	return !p->size_offset || read_user(&size, sizeof size, datatype + p->size_offset) ? -1 : size;
}
