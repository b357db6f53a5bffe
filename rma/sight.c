// Watched gets for Open MPI 5 over UCX. There a request completes only when all
// earlier gets have, to any rank, so one to a dead rank would hold up all later
// ones for good; and a flush never returns if its target has died.
//
// So the end of each landing is marked, and a rank is flushed only once its
// bytes are seen to have overwritten every mark. The marks tell when a flush
// will not wait. The flush alone says that the bytes may be used.
#include <string.h>

#include "sight.h"
#include "thread.h"

// A get shorter than a mark could match it by chance. It is made twice, onto
// opposite marks, which cannot both match.
enum { MARK_BYTES = sizeof(uint64_t), TWIN_OFFSET = 64 };

static int get(rma_window *w, const rma_access *a, void *to) {
    w->get_calls++, w->get_bytes += a->bytes;
    return MPI_Get(to, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle);
}

int rma_start_by_sight(rma_window *w, rma_landing *l) {
    const rma_access *a = &l->access;
    l->mark = ((uint64_t)rma_now_ns() ^ (uintptr_t)l) * 0x9e3779b97f4a7c15;
    l->flushed = false;
    if (a->bytes >= MARK_BYTES) {
        memcpy(l->memory + a->bytes - MARK_BYTES, &l->mark, MARK_BYTES);
        return get(w, a, l->memory);
    }
    uint64_t opposite = ~l->mark;
    memcpy(l->memory, &l->mark, MARK_BYTES);
    memcpy(l->memory + TWIN_OFFSET, &opposite, MARK_BYTES);
    int code = get(w, a, l->memory);
    return code != MPI_SUCCESS ? code : get(w, a, l->memory + TWIN_OFFSET);
}

static bool seen(const rma_landing *l) {
    int bytes = l->access.bytes;
    if (bytes >= MARK_BYTES) return memcmp(l->memory + bytes - MARK_BYTES, &l->mark, MARK_BYTES) != 0;
    uint64_t opposite = ~l->mark;
    const unsigned char *twin = l->memory + TWIN_OFFSET;
    return !memcmp(l->memory, twin, bytes) || (memcmp(l->memory, &l->mark, bytes) && memcmp(twin, &opposite, bytes));
}

static bool mark_flushed(rma_landing *l) { return l->flushed = true; }

static bool arrived(rma_landing *l) { return l->flushed || seen(l); }

// Reports whether visit holds for every get from rank that MPI may still have.
static bool for_all(rma_window *w, int rank, bool (*visit)(rma_landing *)) {
    for (size_t i = w->landed; i < w->posted; i++) {
        rma_landing *l = w->flying[i % RMA_FLIGHTS];
        if (l->access.rank == rank && !visit(l)) return false;
    }
    for (rma_landing *l = w->orphans; l; l = l->next)
        if (l->access.rank == rank && !visit(l)) return false;
    return true;
}

int rma_test_by_sight(rma_window *w, rma_landing *l, int *done) {
    int rank = l->access.rank, code = l->flushed ? MPI_SUCCESS : rma_turn_engine().code;
    if (!l->flushed && code == MPI_SUCCESS && for_all(w, rank, arrived)) {
        code = MPI_Win_flush_local(rank, w->handle);
        if (code == MPI_SUCCESS) for_all(w, rank, mark_flushed);
    }
    *done = l->flushed;
    return code;
}
