// Reads what MPI's opaque handles stand for. A probe cannot call MPI_Type_size,
// so it looks where that function would; library.go finds out where that is.
#pragma once

#include "common.h"

// Whether probes may wait for a page. Those that may not can fail to read one
// that is swapped out, or that NUMA balancing is sampling.
volatile const bool sleepable;

// What the tracer knows of a process. One with MPI but no size_offset has
// handles in the style of MPICH: 32-bit integers.
struct process {
	__u64 group_class;   // Open MPI: the address of ompi_group_t_class
	__u64 datatype_pool; // MPICH: the address of its allocator of datatypes
	__u32 size_offset;   // Open MPI: of the size in a datatype
	__u32 id;            // unlike a pid, never reused
	__s32 rank;
	__u32 group_offset;  // Open MPI: of the group in a window; found by the first transfer
	__u32 has_requests;  // set by the first MPI_Rget or MPI_Rput
	__u32 unused;
};

// read_user leaves zeros where it fails.
static __always_inline long read_user(void *to, __u32 bytes, __u64 from) {
	if (sleepable)
		return bpf_copy_from_user(to, bytes, (void *)from);
	return bpf_probe_read_user(to, bytes, (void *)from);
}

#define PEEK(type, address)                         \
	({                                              \
		type peeked = 0;                            \
		read_user(&peeked, sizeof peeked, address); \
		peeked;                                     \
	})

static __always_inline __u32 handle_bytes(const struct process *p) { return p->size_offset ? 8 : 4; }

static __always_inline __u64 as_handle(const struct process *p, __u64 word) {
	return p->size_offset ? word : (__u32)word;
}

// An MPICH handle is 2 bits of storage class, 4 of object kind, and an index.
enum { MPICH_BUILTIN = 1, MPICH_DIRECT = 2, MPICH_INDIRECT = 3, MPICH_DATATYPE = 3 };

// Offsets in MPICH's allocator, and in a datatype.
enum { POOL_INDIRECT = 16, POOL_OBJECT_BYTES = 40, POOL_DIRECT = 48, DATATYPE_SIZE = 8 };

static __always_inline __s64 mpich_type_size(const struct process *p, __u32 handle) {
	if ((handle >> 26 & 15) != MPICH_DATATYPE)
		return -1;
	if (handle >> 30 == MPICH_BUILTIN)
		return handle >> 8 & 0xff;
	__u64 pool = p->datatype_pool, array, index = handle & 0x3ffffff;
	if (handle >> 30 == MPICH_DIRECT) {
		array = PEEK(__u64, pool + POOL_DIRECT);
	} else {
		array = PEEK(__u64, PEEK(__u64, pool + POOL_INDIRECT) + (index >> 12) * 8);
		index &= 0xfff;
	}
	// An object starts with its own handle, which proves that we found it.
	__u64 object = array + index * PEEK(__u32, pool + POOL_OBJECT_BYTES);
	return PEEK(__u32, object) == handle ? PEEK(__s64, object + DATATYPE_SIZE) : -1;
}

// type_size is negative if it cannot tell.
static __always_inline __s64 type_size(const struct process *p, __u64 datatype) {
	if (!p->size_offset)
		return mpich_type_size(p, datatype);
	__s64 size;
	return read_user(&size, sizeof size, datatype + p->size_offset) ? -1 : size;
}

// Offsets in Open MPI's groups and process descriptors, as built without
// --enable-debug. world_rank checks them before it believes them.
enum { GROUP_SIZE = 16, GROUP_MY_RANK = 20, GROUP_MEMBERS = 32, PROC_VPID = 44, WINDOW_WORDS = 64 };

static __always_inline __s32 member_rank(__u64 group, __u32 index) {
	if (index >= PEEK(__u32, group + GROUP_SIZE))
		return -1;
	__u64 member = PEEK(__u64, PEEK(__u64, group + GROUP_MEMBERS) + index * 8ull);
	if (member & 1) // a peer not yet contacted is its name, not a pointer
		return member >> 32;
	__s32 rank;
	return read_user(&rank, sizeof rank, member + PROC_VPID) ? -1 : rank;
}

// world_rank turns a rank in the window's group into one in MPI_COMM_WORLD. It
// is negative if it cannot.
static __always_inline __s32 world_rank(struct process *p, __u64 window, __u32 target) {
	if (!p->group_class)
		return -1;
	if (!p->group_offset) {
		// Every object starts with a pointer to its class.
		for (__u32 offset = 8; offset < WINDOW_WORDS * 8; offset += 8) {
			__u64 group = PEEK(__u64, window + offset);
			if (PEEK(__u64, group) != p->group_class)
				continue;
			if (member_rank(group, PEEK(__u32, group + GROUP_MY_RANK)) == p->rank)
				p->group_offset = offset;
			break;
		}
		if (!p->group_offset)
			return -1;
	}
	return member_rank(PEEK(__u64, window + p->group_offset), target);
}
