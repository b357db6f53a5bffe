// Each thread's last error.
#include <pthread.h>
#include <string.h>

#include "internal.h"

// One allocation: the lost ranges, the corrupt ones, and then the message.
typedef struct {
    size_t lost_count, corrupt_count;
    rmastore_range ranges[];
} error;

static pthread_key_t key;
static bool have_key;

static void make_key(void) { have_key = pthread_key_create(&key, free) == 0; }

static error *last_error(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_key);
    return have_key ? pthread_getspecific(key) : NULL;
}

static char *message_of(error *e) { return (char *)(e->ranges + e->lost_count + e->corrupt_count); }

int fail_with_loss(int code, const char *message, const rmastore_range *lost, size_t lost_count,
                   const rmastore_range *corrupt, size_t corrupt_count) {
    error *old = last_error();
    error *e = malloc(sizeof *e + (lost_count + corrupt_count) * sizeof *lost + strlen(message) + 1);
    if (e) {
        e->lost_count = lost_count, e->corrupt_count = corrupt_count;
        if (lost_count) memcpy(e->ranges, lost, lost_count * sizeof *lost);
        if (corrupt_count) memcpy(e->ranges + lost_count, corrupt, corrupt_count * sizeof *corrupt);
        strcpy(message_of(e), message);
    }
    bool stored = have_key && pthread_setspecific(key, e) == 0;
    free(stored ? old : e);
    // A loss without its list would read as if nothing were lost.
    return lost_count && !(e && stored) ? RMASTORE_ERR_NO_MEMORY : code;
}

int fail(int code, const char *message) { return fail_with_loss(code, message, NULL, 0, NULL, 0); }

int refuse_child(void) { return fail(RMASTORE_ERR_THREAD, "the child of a fork may not call librmastore"); }

const char *rmastore_message(void) {
    error *e = last_error();
    return e ? message_of(e) : "";
}

static int give_blocks(bool corrupt, const rmastore_range **ranges, size_t *count) {
    if (!ranges || !count) return fail(RMASTORE_ERR_INVALID, "the list or its count is NULL");
    error *e = last_error();
    *count = !e ? 0 : corrupt ? e->corrupt_count : e->lost_count;
    *ranges = *count ? e->ranges + (corrupt ? e->lost_count : 0) : NULL;
    return RMASTORE_OK;
}

int rmastore_lost_blocks(const rmastore_range **ranges, size_t *count) { return give_blocks(false, ranges, count); }

int rmastore_corrupt_blocks(const rmastore_range **ranges, size_t *count) { return give_blocks(true, ranges, count); }

const char *rmastore_strerror(int code) {
    switch (code) {
    case RMASTORE_OK: return "success";
    case RMASTORE_ERR_RANK_FAILED: return "a rank has failed";
    case RMASTORE_ERR_LOST: return "some blocks have no good copy";
    case RMASTORE_ERR_INVALID: return "invalid argument";
    case RMASTORE_ERR_HANDLE: return "not an open store";
    case RMASTORE_ERR_NO_VERSION: return "no such version";
    case RMASTORE_ERR_VERSION_GONE: return "the version is no longer kept";
    case RMASTORE_ERR_OUT_OF_RANGE: return "blocks out of range";
    case RMASTORE_ERR_SHORT_BUFFER: return "buffer too short";
    case RMASTORE_ERR_NO_MEMORY: return "not enough memory";
    case RMASTORE_ERR_DISK: return "disk error";
    case RMASTORE_ERR_RELEASED: return "this rank is released from the job";
    case RMASTORE_ERR_THREAD: return "MPI may not be called from this thread";
    case RMASTORE_ERR_MPI: return "MPI error";
    case RMASTORE_ERR_OTHER: return "other error";
    case RMASTORE_ERR_STOPPED: return "the job has saved and stopped";
    case RMASTORE_ERR_MISMATCH: return "the checkpoint does not fit";
    default: return "unknown error code";
    }
}
