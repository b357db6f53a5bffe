// Counts the hits of one tracepoint. The tracer loads a copy for each.

#include "common.h"

__u64 hits;

SEC("raw_tp")
int on_hit(void *ctx) {
	ADD(hits, 1);
	return 0;
}
