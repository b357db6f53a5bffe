// What the tracer knows of a process, and what the probes add to that.
#pragma once

#include "common.h"

// How an MPI's handles are read.
enum family {
	FAMILY_UNKNOWN,  // not at all
	FAMILY_OPEN_MPI, // pointers
	FAMILY_MPICH,    // 32-bit integers
	FAMILY_ABI,      // the standard ABI: words, which in MPICH's family lead to its objects
};

struct process {
	__u64 r_debug;       // the dynamic loader's, while a rank may yet load its MPI
	__u64 group_class;   // Open MPI: the address of ompi_group_t_class
	__u64 empty_request; // Open MPI: the address of ompi_request_empty
	__u64 datatype_pool; // MPICH: the address of the kind in its allocator of datatypes
	__u64 window_pool;   // MPICH: likewise, of windows
	enum family family;
	__u32 size_offset;   // Open MPI: of the size in a datatype
	__u32 id;            // unlike a pid, never reused
	__u32 timed;         // the calls that complete transfers are probed
	__s32 rank;          // if no launcher said it, negative until MPI's objects do

	// The rest is set by the probes.
	__u32 members_offset; // in a window, of its group (Open MPI) or communicator (MPICH)
	__s32 map_offset;     // MPICH: in a communicator, of its ranks; see find_rank_map
	__u32 own_job;        // Open MPI: the job's part of this process's name
	__u32 sizes_checked;  // MPICH: datatypes of known size were read rightly
	__u32 has_requests;   // a transfer has had a request
	__u32 gaps;           // events that the ring had no room for
	__u32 unused;
};

// is_own_rank checks a layout by what it makes of the process's own rank.
static __always_inline bool is_own_rank(struct process *p, __s32 rank) {
	if (p->rank < 0)
		p->rank = rank;
	return rank >= 0 && rank == p->rank;
}
