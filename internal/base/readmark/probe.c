//go:build linux && cgo && (amd64 || arm64)

#include "probe.h"

// The kernel finds a semaphore by its offset in the file, so it cannot be in .bss.
__attribute__((section(".probes"), used)) unsigned short rmastore_read_tracers;

// A no-op instruction and a version 3 SystemTap note that points at it. The note
// names no base address, since the layout of a log is for our own tracer alone.
void rmastore_mark_reads(const char *log) {
	__asm__ volatile("1: nop\n"
	                 ".pushsection .note.stapsdt, \"\", %%note\n"
	                 ".balign 4\n"
	                 ".4byte 8, 3f - 2f, 3\n"
	                 ".asciz \"stapsdt\"\n"
	                 "2: .8byte 1b, 0, rmastore_read_tracers\n"
	                 ".asciz \"direct\", \"reads\", \"8@%0\"\n"
	                 "3: .balign 4\n"
	                 ".popsection\n"
	                 :
	                 : "r"(log)
	                 : "memory");
}
