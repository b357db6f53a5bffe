// What the C half of package rma returns: the MPI call that failed. Its functions
// block for long only where MPI has no nonblocking form. Each file declares its
// own in a header of its name, and no two files depend on each other.
#ifndef RMA_RESULT_H
#define RMA_RESULT_H

#include <mpi.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

// Codes of our own. MPI's are positive.
enum { RMA_WRONG_THREAD = -1, RMA_NOT_RUNNING = -2, RMA_NO_MEMORY = -3, RMA_DEAD = -4, RMA_PENDING = -5 };

typedef struct {
    int code;
    int rank; // the peer at fault, or -1
    const char *call;
} rma_result;

#define RMA_OK ((rma_result){0, -1, NULL})
#define RMA_FAIL(code, call) ((rma_result){code, -1, call})
#define TRY(call, ...)                                           \
    do {                                                         \
        int code_ = call(__VA_ARGS__);                           \
        if (code_ != MPI_SUCCESS) return RMA_FAIL(code_, #call); \
    } while (0)

#pragma GCC visibility pop
#endif
