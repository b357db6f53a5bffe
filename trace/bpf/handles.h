// Reads what MPI's opaque handles stand for. A probe cannot call MPI_Type_size,
// so it looks where that function would. Each layout is tried on something
// whose value is known before it is believed.
#pragma once

#include "mpich.h"
#include "openmpi.h"

static __always_inline __u32 handle_bytes(const struct process *p) { return p->family == FAMILY_MPICH ? 4 : 8; }

static __always_inline __u64 as_handle(const struct process *p, __u64 word) {
	return p->family == FAMILY_MPICH ? (__u32)word : word;
}

// type_size is negative if it cannot tell.
static __always_inline __s64 type_size(struct process *p, __u64 datatype) {
	if (p->family == FAMILY_UNKNOWN)
		return -1;
	return p->family == FAMILY_OPEN_MPI ? open_mpi_type_size(p, datatype) : mpich_type_size(p, datatype);
}

// world_rank turns a rank in the window's group into one in MPI_COMM_WORLD. It
// is negative if it cannot.
static __always_inline __s32 world_rank(struct process *p, __u64 window, __u32 target) {
	if (p->family == FAMILY_UNKNOWN)
		return -1;
	return p->family == FAMILY_OPEN_MPI ? open_mpi_world_rank(p, window, target) : mpich_world_rank(p, window, target);
}

// is_shared_request reports whether a request is the one that MPI gives to every
// transfer that is complete when its call returns.
static __always_inline bool is_shared_request(const struct process *p, __u64 request) {
	if (p->family == FAMILY_OPEN_MPI)
		return request == p->empty_request;
	return (request >> 32 ? PEEK(__u32, request) : request) >> 30 == BUILTIN;
}
