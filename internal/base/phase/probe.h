#pragma once

// Hidden, so that librmastore.so exports none of this.
#pragma GCC visibility push(hidden)

// The number of attached probes. Only the kernel writes it.
extern unsigned short rmastore_phase_tracers;

void rmastore_phase_begin(const char *name);
void rmastore_phase_end(const char *name);

#pragma GCC visibility pop
