#include <stdlib.h>
#include <string.h>

#include "collective.h"
#include "quirks.h"
#include "thread.h"
#include "ulfm.h"

// One allocation holds the header and the data; free releases it.
rma_collective *rma_collective_new(size_t bytes) {
    size_t header = (sizeof(rma_collective) + 15) / 16 * 16;
    rma_collective *c = malloc(header + bytes + 1);
    if (c) *c = (rma_collective){.data = (unsigned char *)c + header};
    return c;
}

static MPI_Datatype datatype(int number, int width) {
    if (number == RMA_FLOAT) return width == 4 ? MPI_FLOAT : MPI_DOUBLE;
    bool sign = number == RMA_SIGNED;
    switch (width) {
    case 1: return sign ? MPI_INT8_T : MPI_UINT8_T;
    case 2: return sign ? MPI_INT16_T : MPI_UINT16_T;
    case 4: return sign ? MPI_INT32_T : MPI_UINT32_T;
    default: return sign ? MPI_INT64_T : MPI_UINT64_T;
    }
}

// The vectors are long enough for MPI's vectorised operations to take part.
bool rma_misorders_unsigned(void) {
    enum { WORDS = 17 };
    for (int width = 1; width <= 8; width *= 2) {
        uint64_t highest[WORDS], result[WORDS] = {0};
        memset(highest, 0xff, sizeof highest);
        int code = MPI_Reduce_local(highest, result, sizeof result / width, datatype(RMA_UNSIGNED, width), MPI_MAX);
        if (code != MPI_SUCCESS || memcmp(highest, result, sizeof result) != 0) return true;
    }
    return false;
}

// Flipping the top bit before and after makes the signed order the unsigned one.
static bool flips(const rma_collective *c) {
    return rma_quirks.unsigned_order && c->kind == RMA_ALLREDUCE && c->number == RMA_UNSIGNED && c->op != RMA_SUM;
}

static void flip(rma_collective *c) {
    size_t top = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? c->width - 1 : 0;
    for (size_t i = 0; i < (size_t)c->count; i++) c->data[i * c->width + top] ^= 0x80;
}

#define START(function, ...) (c->call = #function, RMA_FAIL(function(__VA_ARGS__, comm, &c->request), #function))

rma_result rma_collective_start(MPI_Comm comm, rma_collective *c) {
    ENTER();
    switch (c->kind) {
    case RMA_BROADCAST: return START(MPI_Ibcast, c->data, c->count, MPI_BYTE, c->root);
    case RMA_ALLREDUCE: {
        MPI_Op op = c->op == RMA_SUM ? MPI_SUM : c->op == RMA_MIN ? MPI_MIN : MPI_MAX;
        if (flips(c)) flip(c);
        MPI_Datatype type = datatype(flips(c) ? RMA_SIGNED : c->number, c->width);
        return START(MPI_Iallreduce, MPI_IN_PLACE, c->data, c->count, type, op);
    }
    case RMA_MERGE: // not in place, or Open MPI would pass all of it along every edge of a tree
        return START(MPI_Iallreduce, (uint64_t *)c->data + c->count, c->data, c->count, MPI_UINT64_T, MPI_BOR);
    case RMA_AGREE:
        if (!rma_ulfm.on) return START(MPI_Iallreduce, MPI_IN_PLACE, c->data, 1, MPI_INT, MPI_BAND);
        c->call = "MPIX_Comm_iagree";
        return RMA_FAIL(rma_ulfm.iagree(comm, (int *)c->data, &c->request), c->call);
    default: c->call = "MPI_Ibarrier"; return RMA_FAIL(MPI_Ibarrier(comm, &c->request), c->call);
    }
}

rma_result rma_collective_wait(rma_collective *c, int64_t budget_ns) {
    ENTER();
    for (int64_t deadline = rma_now_ns() + budget_ns;;) {
        int done, code = MPI_Test(&c->request, &done, MPI_STATUS_IGNORE);
        // An agreement holds among the survivors even where it reports a death.
        if (c->kind == RMA_AGREE && rma_means_death(code)) return RMA_OK;
        if (code == MPI_SUCCESS && done && flips(c)) flip(c);
        if (code != MPI_SUCCESS || done) return RMA_FAIL(code, c->call);
        if (budget_ns > 0) rma_give_way();
        if (rma_now_ns() < deadline) continue;
        if (budget_ns > 0) rma_listen_for_deaths();
        return RMA_FAIL(RMA_PENDING, c->call);
    }
}
