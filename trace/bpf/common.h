// What all the programs share. Kernel structures are declared with only the
// fields that we read; the loader finds their offsets in the kernel's BTF.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#define KERNEL_STRUCT __attribute__((preserve_access_index))

#define HASH(name, entries, key_type, value_type) \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_HASH);          \
		__uint(max_entries, entries);             \
		__type(key, key_type);                    \
		__type(value, value_type);                \
	} name SEC(".maps")

#define ADD(counter, n) __sync_fetch_and_add(&(counter), n)

// The kernel lends its tracing helpers only to programs that may be had under
// the GPL.
char program_license[] SEC("license") = "Dual BSD/GPL";

// One object serves x86-64 and arm64. The verifier drops the other's branches.
volatile const bool arm64;

// The saved registers (struct pt_regs) as an array of words. The barrier stops
// the compiler from merging two such loads into one at a computed address,
// which the verifier would refuse.
#define REGISTER(regs, index)                       \
	({                                              \
		__u64 word = ((__u64 *)(regs))[index];      \
		asm volatile("" : "+r"(word) : : "memory"); \
		word;                                       \
	})

// ARG is one of a function's first six integer arguments, at its entry. On
// x86-64 those are words 14, 13, 12, 11, 9 and 8: rdi, rsi, rdx, rcx, r8, r9.
#define ARG(regs, n) (arm64 ? REGISTER(regs, n) : REGISTER(regs, ((n) < 4 ? 14 : 13) - (n)))

#define STACK_POINTER(regs) (arm64 ? REGISTER(regs, 31) : REGISTER(regs, 19))

// any_register is REGISTER for an index that is not a constant.
static __always_inline __u64 any_register(void *regs, __u8 index) {
	__u64 word = 0;
	bpf_probe_read_kernel(&word, sizeof word, (__u64 *)regs + index);
	return word;
}

// read_user leaves zeros where it fails. Where probes may not wait for a page, the
// tracer puts bpf_probe_read_user in its place. That can fail to read one that is
// swapped out, or that NUMA balancing is sampling.
static __always_inline long read_user(void *to, __u32 bytes, __u64 from) { return bpf_copy_from_user(to, bytes, (void *)from); }

#define PEEK(type, address)                         \
	({                                              \
		type peeked = 0;                            \
		read_user(&peeked, sizeof peeked, address); \
		peeked;                                     \
	})

// A function with a long loop is APART, so that the verifier checks it once, and
// not on every path that leads to it. It may take and return only numbers.
#define APART __attribute__((noinline))

// find_or_add returns the value under key, starting from *blank. It is null if
// the map is full.
static __always_inline void *find_or_add(void *map, const void *key, const void *blank) {
	void *value = bpf_map_lookup_elem(map, key);
	if (value)
		return value;
	bpf_map_update_elem(map, key, blank, BPF_NOEXIST);
	return bpf_map_lookup_elem(map, key);
}
