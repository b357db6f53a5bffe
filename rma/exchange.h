// A list of sends and receives, posted in order and a bounded number at a time.
#ifndef RMA_EXCHANGE_H
#define RMA_EXCHANGE_H

#include "result.h"

#pragma GCC visibility push(hidden)

// What the messages to and from one rank share.
typedef struct {
    int rank;
    bool used, dead;
    unsigned sends_posted, sends_finished;
} rma_peer;

typedef struct {
    uintptr_t address;
    int bytes, peer;
    bool send, staged, dropped;
    bool doomed; // its peer was known to be dead at the start
    rma_peer *with;
    void *copy;
    MPI_Request request;
} rma_message;

typedef struct rma_exchange {
    MPI_Comm comm;
    int tag;
    size_t count, posted, finished, staged_bytes;
    rma_result fault;
    rma_message *messages;
    rma_peer *peers; // a hash table of 1 << peer_bits, which follows the messages and not the ranks
    int peer_bits;
    struct rma_exchange *next;
} rma_exchange;

rma_exchange *rma_exchange_new(size_t count, int ranks);
rma_result rma_exchange_start(rma_exchange *x, bool background);
rma_result rma_exchange_wait(rma_exchange *x, int64_t budget_ns);
rma_result rma_exchange_drop(rma_exchange *x, int peer);
rma_result rma_serve_in_background(void);
rma_result rma_probe(MPI_Comm comm, int tag, int *source, int *bytes);

#pragma GCC visibility pop
#endif
