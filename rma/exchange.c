#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "exchange.h"
#include "thread.h"
#include "ulfm.h"

enum { MAX_POSTED = 1024, MAX_STAGED_BYTES = 4 << 20 };

// Open MPI's shared-memory buffers are few, and one sent to a dead rank never
// comes back. So few sends to one peer are open at a time; and since a small
// send ends before it is received, every so often one is synchronous.
enum { MAX_SENDS_A_PEER = 32, SYNCHRONOUS_EVERY = 16 };

// The exchanges that the progress thread advances. The mutex covers their contents too.
static rma_exchange *background;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

rma_exchange *rma_exchange_new(size_t count, int ranks) {
    int bits = 1;
    while (((size_t)1 << bits) < 2 * (count < (size_t)ranks ? count : (size_t)ranks)) bits++;
    rma_exchange *x = calloc(1, sizeof *x + count * sizeof(rma_message) + (sizeof(rma_peer) << bits));
    if (!x) return NULL;
    x->count = count;
    x->messages = (rma_message *)(x + 1);
    x->peers = (rma_peer *)(x->messages + count);
    x->peer_bits = bits;
    return x;
}

static rma_peer *find_peer(rma_exchange *x, int rank) {
    size_t mask = ((size_t)1 << x->peer_bits) - 1, i = (uint64_t)rank * 0x9e3779b97f4a7c15 >> (64 - x->peer_bits);
    while (x->peers[i].used && x->peers[i].rank != rank) i = (i + 1) & mask;
    x->peers[i].used = true, x->peers[i].rank = rank;
    return &x->peers[i];
}

// A failed message does not stop the rest: live peers are waiting for theirs.
static void note(rma_exchange *x, rma_message *m, int code) {
    if (code == MPI_SUCCESS) return;
    m->dropped = m->with->dead = true;
    if (!x->fault.code) x->fault = (rma_result){code, m->peer, m->send ? "MPI_Isend" : "MPI_Irecv"};
}

static void post(rma_exchange *x, rma_message *m) {
    bool synchronous = m->send && ++m->with->sends_posted % SYNCHRONOUS_EVERY == 0;
    if (m->doomed || m->with->dead) note(x, m, RMA_DEAD); // MPI would spend a buffer on it
    if (m->dropped) return;
    void *data = (void *)m->address;
    if (m->staged && (m->copy = malloc(m->bytes + 1))) {
        if (m->send) memcpy(m->copy, data, m->bytes);
        data = m->copy;
        x->staged_bytes += m->bytes;
    }
    note(x, m, m->send ? (synchronous ? MPI_Issend : MPI_Isend)(data, m->bytes, MPI_BYTE, m->peer, x->tag, x->comm, &m->request)
                       : MPI_Irecv(data, m->bytes, MPI_BYTE, m->peer, x->tag, x->comm, &m->request));
}

static bool finish(rma_exchange *x, rma_message *m) {
    int done = 0;
    if (!m->dropped) note(x, m, MPI_Test(&m->request, &done, MPI_STATUS_IGNORE));
    if (!done && !m->dropped) return false;
    m->with->sends_finished += m->send;
    if (m->copy) x->staged_bytes -= m->bytes;
    if (m->copy && !m->dropped) { // MPI may yet touch the copy of a dropped message
        if (!m->send) memcpy((void *)m->address, m->copy, m->bytes);
        free(m->copy);
    }
    return true;
}

// A send to oneself is followed by its receive, so that is always let through.
static bool has_room(const rma_exchange *x) {
    size_t open = x->posted - x->finished;
    const rma_message *m = &x->messages[x->posted];
    if (m->send && m->with->sends_posted - m->with->sends_finished >= MAX_SENDS_A_PEER) return false;
    return open < 2 || (open < MAX_POSTED && x->staged_bytes < MAX_STAGED_BYTES);
}

static bool advance(rma_exchange *x) {
    size_t before = x->posted + x->finished;
    while (x->posted < x->count && has_room(x)) post(x, &x->messages[x->posted++]);
    while (x->finished < x->posted && finish(x, &x->messages[x->finished])) x->finished++;
    return x->posted + x->finished != before;
}

static bool advance_all(void) {
    bool moved = false;
    pthread_mutex_lock(&mutex);
    for (rma_exchange *x = background; x; x = x->next) moved |= advance(x);
    pthread_mutex_unlock(&mutex);
    return moved;
}

rma_result rma_serve_in_background(void) { return rma_start_progress_thread(advance_all); }

rma_result rma_exchange_start(rma_exchange *x, bool in_background) {
    ENTER();
    for (rma_message *m = x->messages; m < x->messages + x->count; m++) m->with = find_peer(x, m->peer);
    pthread_mutex_lock(&mutex);
    if (in_background) x->next = background, background = x;
    else advance(x);
    pthread_mutex_unlock(&mutex);
    return RMA_OK;
}

rma_result rma_exchange_wait(rma_exchange *x, int64_t budget_ns) {
    ENTER();
    int64_t deadline = rma_now_ns() + budget_ns;
    pthread_mutex_lock(&mutex);
    for (bool moved = advance(x); x->finished < x->count && rma_now_ns() < deadline; moved = advance(x))
        if (!moved) rma_give_way();
    bool done = x->finished == x->count;
    for (rma_exchange **link = &background; done && *link; link = &(*link)->next)
        if (*link == x) {
            *link = x->next;
            break;
        }
    pthread_mutex_unlock(&mutex);
    if (!done && budget_ns > 0) rma_listen_for_deaths();
    return done ? x->fault : RMA_FAIL(RMA_PENDING, "MPI_Test");
}

rma_result rma_exchange_drop(rma_exchange *x, int peer) {
    ENTER();
    pthread_mutex_lock(&mutex);
    for (size_t i = x->finished; i < x->count; i++) {
        rma_message *m = &x->messages[i];
        if (m->dropped || (peer >= 0 && m->peer != peer)) continue;
        if (i < x->posted && !m->send) MPI_Cancel(&m->request);
        note(x, m, RMA_DEAD);
    }
    pthread_mutex_unlock(&mutex);
    return RMA_OK;
}

rma_result rma_probe(MPI_Comm comm, int tag, int *source, int *bytes) {
    ENTER();
    int found;
    MPI_Status status;
    TRY(MPI_Iprobe, MPI_ANY_SOURCE, tag, comm, &found, &status);
    *source = found ? status.MPI_SOURCE : -1;
    if (found) TRY(MPI_Get_count, &status, MPI_BYTE, bytes);
    return RMA_OK;
}
