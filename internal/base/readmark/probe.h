#pragma once

// Hidden, so that librmastore.so exports none of this.
#pragma GCC visibility push(hidden)

// The number of attached probes. Only the kernel writes it.
extern unsigned short rmastore_read_tracers;

void rmastore_mark_reads(const char *log);

#pragma GCC visibility pop
