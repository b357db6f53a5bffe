// Open MPI waits inside the first access to a rank, by calling opal_progress in a
// loop that no death ends. So that access runs on a stack of its own, and a
// callback of opal_progress switches back to the caller from time to time. A
// contact that is never resumed keeps its stack, to which MPI may still write.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "contact.h"
#include "thread.h"

enum { STACK_BYTES = 8 << 20, GUARD_BYTES = 64 << 10 };

struct rma_contact {
    ucontext_t caller, own;
    void *stack;
    rma_window *window;
    int rank, code;
    bool obstructs, done;
    int64_t deadline;
    unsigned char byte;
};

static __thread rma_contact *running;
static bool registered;

static int on_progress(void) {
    rma_contact *c = running;
    if (c && rma_now_ns() >= c->deadline) swapcontext(&c->own, &c->caller);
    return 0;
}

static void register_callback(void) {
    int (*add)(int (*)(void)) = dlsym(RTLD_DEFAULT, "opal_progress_register");
    registered = add && add(on_progress) == 0;
}

rma_contact *rma_contact_new(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    __attribute__((cleanup(rma_leave))) int entry = rma_enter();
    if (entry < 0) return NULL;
    pthread_once(&once, register_callback);
    rma_contact *c = registered ? calloc(1, sizeof *c) : NULL;
    if (!c) return NULL;
    c->stack = mmap(NULL, STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
    if (c->stack == MAP_FAILED) return free(c), NULL;
    mprotect(c->stack, GUARD_BYTES, PROT_NONE);
    return c;
}

void rma_contact_free(rma_contact *c) {
    munmap(c->stack, STACK_BYTES);
    free(c);
}

static int read_a_byte(rma_contact *c) {
    rma_window *w = c->window;
    int code = MPI_SUCCESS;
    if (w->rdma) { // an empty get only looks the rank up, which is done under a lock
        w->get_calls++;
        code = MPI_Get(&c->byte, 0, MPI_BYTE, c->rank, 0, 0, MPI_BYTE, w->handle);
        c->obstructs = false;
    }
    if (code != MPI_SUCCESS) return code;
    MPI_Request request;
    w->get_calls++, w->get_bytes++;
    code = MPI_Rget(&c->byte, 1, MPI_BYTE, c->rank, 0, 1, MPI_BYTE, w->handle, &request);
    c->obstructs = false; // osc pt2pt has held up every get until the rank answered
    for (int done = 0; code == MPI_SUCCESS && !done;) code = MPI_Test(&request, &done, MPI_STATUS_IGNORE);
    return code;
}

static void run(void) {
    rma_contact *c = running;
    c->code = read_a_byte(c);
    c->done = true;
}

void rma_contact_begin(rma_contact *c, rma_window *w, int rank) {
    c->window = w, c->rank = rank, c->obstructs = true, c->done = false;
    getcontext(&c->own);
    c->own.uc_stack = (stack_t){.ss_sp = c->stack, .ss_size = STACK_BYTES};
    c->own.uc_link = &c->caller;
    makecontext(&c->own, run, 0);
}

rma_result rma_contact_advance(rma_contact *c, int64_t budget_ns) {
    ENTER();
    c->deadline = rma_now_ns() + budget_ns;
    running = c;
    swapcontext(&c->caller, &c->own);
    running = NULL;
    return (rma_result){c->done ? c->code : RMA_PENDING, c->rank, "MPI_Rget"};
}

bool rma_contact_obstructs(const rma_contact *c) { return c->obstructs; }
