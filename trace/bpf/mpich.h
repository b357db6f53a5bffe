// The objects of MPICH and the MPIs made from it: mpir_objects.h, mpir_datatype.h,
// mpir_comm.h, mpir_group.h and ch4's mpidpre.h of 4.0, 4.3 and 5.0. Intel MPI
// publishes no source; it has MPICH 3's allocator, and wider context ids.
#pragma once

#include "process.h"

// A handle is 2 bits of storage class, 4 of kind, and an index. Every object
// starts with its own handle, which proves that we have found it.
enum { BUILTIN = 1, DIRECT = 2, INDIRECT = 3 };
enum { COMMUNICATOR = 1, GROUP = 2, DATATYPE = 3, WINDOW = 8 };

static __always_inline bool is_kind(__u32 handle, __u32 kind) { return handle >> 30 && (handle >> 26 & 15) == kind; }

static __always_inline __u64 static_array(__u64 pool) { return PEEK(__u64, (pool + 15) & ~7ull); }

// mpich_object returns an object's address, or 0. pool is that of its allocator's
// kind, which the size of an object and the static array follow. The table of
// further arrays is 12, 20 or 24 bytes before it, by version.
APART __u64 mpich_object(__u64 pool, __u64 handle, __u32 kind) {
	if (handle >> 32 || !is_kind(handle, kind)) // the standard ABI's may be pointers
		return is_kind(PEEK(__u32, handle), kind) ? handle : 0;
	__u64 index = handle & 0x3ffffff, bytes = PEEK(__u32, pool + 4), object;
	if (handle >> 30 == DIRECT) {
		object = static_array(pool) + index * bytes;
		return PEEK(__u32, object) == handle ? object : 0;
	}
	for (__u64 back = 8; back <= 24; back += 8) {
		object = PEEK(__u64, PEEK(__u64, (pool - back) & ~7ull) + (index >> 12) * 8) + (index & 0xfff) * bytes;
		if (PEEK(__u32, object) == handle)
			return object;
	}
	return 0;
}

// abi_type_size knows the predefined datatypes whose size the standard fixes, and
// C's on 64-bit Linux. The first have its logarithm in their handle.
static __always_inline __s64 abi_type_size(__u64 handle) {
	static const __u8 sizes[64] = {
		[0x01] = 8, 8, 8, [0x07] = 1, 2, 4, 8, 8, 2, 4, 8, 8, 4, [0x12] = 8, 8, 8, [0x16] = 16, 16,
		[0x20] = 16, [0x24] = 32, 32, [0x28] = 8, 12, 12, 8, 6, 20, [0x38] = 1, 1, [0x3c] = 4,
	};
	if (handle >> 8 == 2 && handle & 0x40)
		return 1 << (handle >> 3 & 7);
	return handle >> 6 == 8 && sizes[handle & 63] ? sizes[handle & 63] : -1;
}

enum { DATATYPE_SIZE = 8, ABI_PREDEFINED = 0x1000 };
#define FIRST_PAIR 0x8c000000ull

struct datatype {
	__s64 size, extent, upper, lower;
};

static __always_inline __s64 stored_size(const struct process *p, __u64 handle, bool check_bounds) {
	__u64 object = mpich_object(p->datatype_pool, handle, DATATYPE);
	struct datatype t;
	if (!object || read_user(&t, sizeof t, object + DATATYPE_SIZE))
		return -1;
	return check_bounds && t.extent != t.upper - t.lower ? -1 : t.size;
}

static __always_inline __s64 mpich_type_size(struct process *p, __u64 handle) {
	if (handle < ABI_PREDEFINED)
		return p->family == FAMILY_ABI ? abi_type_size(handle) : -1;
	if (handle >> 30 == BUILTIN && is_kind(handle, DATATYPE))
		return handle >> 8 & 0xff;
	// MPI_FLOAT_INT and the four other pairs are stored as derived datatypes are.
	if (!p->sizes_checked)
		p->sizes_checked = stored_size(p, FIRST_PAIR, false) == 8 && stored_size(p, FIRST_PAIR + 1, false) == 12;
	if (p->sizes_checked)
		return stored_size(p, handle, false);
	// Since 5.0.2 the allocator does not lead to them, so the fields after the size are the check.
	if (static_array(p->datatype_pool))
		return -1;
	return handle - FIRST_PAIR < 5 ? 0x14060c0c08 >> (handle - FIRST_PAIR) * 8 & 0xff : stored_size(p, handle, true);
}

// Before 5.0 a communicator has a map of its ranks, far inside. Since, its group has.
struct rank_map {
	__u32 mode, world, size;
	__s32 offset, stride, block;
	__u64 owner, table;
};

struct rank_group {
	__u32 handle, references, size, rank;
	__u8 has_table;
	__s64 offset_or_table, stride;
};

// Each mode but the last two also has a twin, one higher, for the own world alone.
enum { MAP_DIRECT = 0, MAP_OFFSET = 2, MAP_STRIDE = 4, MAP_BLOCKS = 6, MAP_TABLE = 8, MAP_WORLDS = 10, MAP_NONE = 11 };
enum { COMM_RANK = 72, COMM_SIZE = 88, COMM5_RANK = 20, COMM5_GROUP = 32, COMM_BYTES = 4096, WINDOW_BYTES = 256 };

APART int find_communicator(__u64 window) {
	for (int offset = 8; offset < WINDOW_BYTES; offset += 8)
		if (is_kind(PEEK(__u32, PEEK(__u64, window + offset)), COMMUNICATOR))
			return offset;
	return 0;
}

// find_rank_map returns COMM5_GROUP, or the offset of the map, or -1. A window's
// communicator has one group, so an unused second map follows the first.
APART int find_rank_map(__u64 comm) {
	if (is_kind(PEEK(__u32, PEEK(__u64, comm + COMM5_GROUP)), GROUP))
		return COMM5_GROUP;
	__u32 size = PEEK(__u32, comm + COMM_SIZE);
	for (int offset = COMM_SIZE + 8; offset < COMM_BYTES; offset += 8) {
		struct { struct rank_map map; __u32 next_mode; } at;
		read_user(&at, sizeof at, comm + offset);
		if (at.next_mode == MAP_NONE && at.map.size == size && at.map.mode < MAP_NONE)
			return offset;
	}
	return -1;
}

// comm_world_rank is negative for a member from another world.
APART int comm_world_rank(__u64 comm, __u32 map_offset, __u32 rank) {
	if (map_offset == COMM5_GROUP) {
		struct rank_group g;
		if (read_user(&g, sizeof g, PEEK(__u64, comm + COMM5_GROUP)) || rank >= g.size)
			return -1;
		__u64 id = g.offset_or_table + rank * g.stride;
		if (g.has_table && read_user(&id, sizeof id, g.offset_or_table + rank * 8ull))
			return -1;
		return id >> 32 ? -1 : id;
	}
	struct rank_map m;
	struct { __s32 world, rank; } id;
	if (read_user(&m, sizeof m, comm + map_offset) || rank >= m.size)
		return -1;
	if (m.mode == MAP_WORLDS)
		return read_user(&id, sizeof id, m.table + rank * 8ull) || id.world ? -1 : id.rank;
	if (m.world && !(m.mode & 1))
		return -1;
	switch (m.mode & ~1) {
	case MAP_DIRECT: return rank;
	case MAP_OFFSET: return m.offset + rank;
	case MAP_STRIDE: return m.offset + rank * m.stride;
	case MAP_BLOCKS: return m.offset + rank + rank / (__u32)m.block * (m.stride - m.block);
	case MAP_TABLE:  return read_user(&id.rank, sizeof id.rank, m.table + rank * 4ull) ? -1 : id.rank;
	}
	return -1;
}

static __always_inline __u32 own_comm_rank(__u64 comm, __u32 map_offset) {
	if (map_offset == COMM5_GROUP)
		return PEEK(__u32, comm + COMM5_RANK);
	// The rank follows a copy of the size, which Intel MPI has one place later.
	__u32 rank = PEEK(__u32, comm + COMM_RANK);
	return rank == PEEK(__u32, comm + COMM_SIZE) ? PEEK(__u32, comm + COMM_RANK + 4) : rank;
}

static __always_inline __s32 mpich_world_rank(struct process *p, __u64 handle, __u32 target) {
	__u64 window = p->map_offset < 0 ? 0 : mpich_object(p->window_pool, handle, WINDOW);
	if (!window)
		return -1;
	if (!p->members_offset)
		p->members_offset = find_communicator(window);
	__u64 comm = PEEK(__u64, window + p->members_offset);
	__s32 map = p->map_offset;
	if (!map) {
		map = p->members_offset ? find_rank_map(comm) : -1;
		if (map > 0 && !is_own_rank(p, comm_world_rank(comm, map, own_comm_rank(comm, map))))
			map = -1;
		p->map_offset = map;
	}
	return map < 0 ? -1 : comm_world_rank(comm, map, target);
}
