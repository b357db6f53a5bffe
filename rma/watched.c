// Gets that can be given up. MPI cannot cancel a get, and one from a dying
// rank may still deliver bytes long after; so these land in memory of ours,
// which is set aside for as long as MPI might write to it.
#include <stdlib.h>
#include <string.h>

#include "watched.h"
#include "sight.h"
#include "thread.h"
#include "ulfm.h"

static void push(rma_landing **list, rma_landing *l) { l->next = *list, *list = l; }

static int start(rma_window *w, rma_landing *l) {
    const rma_access *a = &l->access;
    if (w->by_sight) return rma_start_by_sight(w, l);
    w->get_calls++, w->get_bytes += a->bytes;
    return MPI_Rget(l->memory, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle, &l->request);
}

static int test(rma_window *w, rma_landing *l, int *done) {
    return w->by_sight ? rma_test_by_sight(w, l, done) : MPI_Test(&l->request, done, MPI_STATUS_IGNORE);
}

static void reclaim_orphans(rma_window *w) {
    for (rma_landing **link = &w->orphans; *link;) {
        rma_landing *l = *link;
        int done = 0;
        if (!w->dead[l->access.rank] && test(w, l, &done) == MPI_SUCCESS && done) {
            *link = l->next;
            push(&w->idle, l);
        } else {
            link = &l->next;
        }
    }
}

static rma_landing *take_landing(rma_window *w) {
    rma_landing *l = w->idle;
    if (l) return w->idle = l->next, l;
    if (!(l = calloc(1, sizeof *l))) return NULL;
    if ((l->memory = aligned_alloc(4096, w->landing_bytes))) return l;
    free(l);
    return NULL;
}

static bool has_room(const rma_window *w) {
    return w->posted - w->landed < RMA_FLIGHTS && w->flying_bytes < RMA_FLYING_BYTES;
}

static rma_result post(rma_window *w, const rma_access *a) {
    // Open MPI retries a get from a rank that it cannot reach for ever, inside the call.
    rma_result known = rma_mark_failed(w->comm, w->dead, &w->dead_count);
    if (known.code) return known;
    if (w->dead[a->rank]) return (rma_result){RMA_DEAD, a->rank, "MPI_Rget"};
    rma_landing *l = take_landing(w);
    if (!l) return RMA_FAIL(RMA_NO_MEMORY, "malloc");
    l->access = *a;
    int code = start(w, l);
    if (code != MPI_SUCCESS) return (rma_result){code, a->rank, "MPI_Rget"}; // its landing stays set aside
    w->flying[w->posted++ % RMA_FLIGHTS] = l;
    w->flying_bytes += a->bytes;
    return RMA_OK;
}

static void take_back(rma_window *w) {
    if (w->lent) push(&w->idle, w->lent);
    w->lent = NULL;
}

// Carries on with a batch for about budget_ns. RMA_PENDING names the rank
// being waited for. After any other result, or to stop, call rma_give_up.
//
// A get of lend_bytes or more is not copied out. It comes back as w->lent, with
// RMA_PENDING, once the gets that follow it are under way.
rma_result rma_get_watched(rma_window *w, const rma_access *accesses, size_t count, int lend_bytes, int64_t budget_ns) {
    ENTER();
    take_back(w);
    if (w->posted == 0) reclaim_orphans(w);
    for (int64_t deadline = rma_now_ns() + budget_ns; w->landed < count || w->lent;) {
        while (w->posted < count && has_room(w)) {
            rma_result posted = post(w, &accesses[w->posted]);
            if (posted.code) return posted;
        }
        if (w->lent) return (rma_result){RMA_PENDING, w->lent->access.rank, "MPI_Rget"};
        rma_landing *l = w->flying[w->landed % RMA_FLIGHTS];
        int done, rank = l->access.rank, code = test(w, l, &done);
        if (code != MPI_SUCCESS) return w->landed++, (rma_result){code, rank, "MPI_Rget"};
        if (done) {
            w->landed++, w->flying_bytes -= l->access.bytes;
            w->lent = l;
            if (l->access.bytes >= lend_bytes) continue;
            memcpy((void *)l->access.address, l->memory, l->access.bytes);
            take_back(w);
        } else if (rma_now_ns() >= deadline) {
            rma_listen_for_deaths();
            rma_result known = rma_mark_failed(w->comm, w->dead, &w->dead_count);
            return known.code ? known : (rma_result){w->dead[rank] ? RMA_DEAD : RMA_PENDING, rank, "MPI_Rget"};
        }
    }
    w->posted = w->landed = 0;
    return RMA_OK;
}

void rma_give_up(rma_window *w) {
    w->gave_up = true;
    take_back(w);
    while (w->landed < w->posted) push(&w->orphans, w->flying[w->landed++ % RMA_FLIGHTS]);
    w->posted = w->landed = w->flying_bytes = 0;
}

// Only once the epoch is closed, when every get has landed.
void rma_free_landings(rma_window *w) {
    if (w->by_sight) // nothing may be flushed any more
        for (rma_landing *l = w->orphans; l; l = l->next) l->flushed = true;
    reclaim_orphans(w);
    for (rma_landing *l; (l = w->idle);) {
        w->idle = l->next;
        free(l->memory);
        free(l);
    }
}
