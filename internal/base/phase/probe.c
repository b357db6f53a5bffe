//go:build linux && cgo && (amd64 || arm64)

#include "probe.h"

// The kernel finds a semaphore by its offset in the file, so it cannot be in
// .bss. Tracers expect this section name.
__attribute__((section(".probes"), used)) unsigned short rmastore_phase_tracers;

// PROBE is a no-op instruction and a version 3 SystemTap note that points at
// it, written out so that building needs no <sys/sdt.h>. The note's second
// address lets a tool correct for prelinking; it must be .stapsdt.base.
#define PROBE(probe, name)                                                         \
	__asm__ volatile(                                                              \
		".ifndef _.stapsdt.base\n"                                                 \
		".pushsection .stapsdt.base, \"aG\", %%progbits, .stapsdt.base, comdat\n"  \
		".weak _.stapsdt.base\n"                                                   \
		".hidden _.stapsdt.base\n"                                                 \
		"_.stapsdt.base: .byte 0\n"                                                \
		".popsection\n"                                                            \
		".endif\n"                                                                 \
		"1: nop\n"                                                                 \
		".pushsection .note.stapsdt, \"\", %%note\n"                               \
		".balign 4\n"                                                              \
		".4byte 8, 3f - 2f, 3\n"                                                   \
		".asciz \"stapsdt\"\n"                                                     \
		"2: .8byte 1b, _.stapsdt.base, rmastore_phase_tracers\n"                   \
		".asciz \"phase\", \"" probe "\", \"8@%0\"\n"                              \
		"3: .balign 4\n"                                                           \
		".popsection\n"                                                            \
		:                                                                          \
		: "r"(name)                                                                \
		: "memory")

void rmastore_phase_begin(const char *name) { PROBE("begin", name); }

void rmastore_phase_end(const char *name) { PROBE("end", name); }
