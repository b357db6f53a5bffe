/* What halo.c and steps.c share. Both take their settings as NAME=VALUE arguments. */
#define _GNU_SOURCE
#include <inttypes.h>
#include <rmastore.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

static char **arguments;
static int world_rank;

static const char *setting(const char *name, const char *otherwise) {
    size_t length = strlen(name);
    for (char **word = arguments + 1; *word; word++)
        if (!strncmp(*word, name, length) && (*word)[length] == '=') return *word + length + 1;
    return otherwise;
}

static uint64_t number(const char *name) { return strtoull(setting(name, "0"), NULL, 10); }

static rmastore_parity parity(void) {
    rmastore_parity code = {0, 0};
    sscanf(setting("parity", ""), "%d+%d", &code.k, &code.m);
    return code;
}

/* Returns the path of a file in the directory that the test watches. It lasts until the next call. */
__attribute__((format(printf, 1, 2))) static const char *shared_file(const char *format, ...) {
    static _Thread_local char path[4096];
    int used = snprintf(path, sizeof path, "%s/", setting("dir", "."));
    va_list list;
    va_start(list, format);
    vsnprintf(path + used, sizeof path - used, format, list);
    va_end(list);
    return path;
}

/* A word that depends on its place and on what it belongs to, so that any other shows. */
static inline uint64_t pattern(uint64_t which, uint64_t place) {
    uint64_t x = (place + 1 + (which << 40)) * 0x9e3779b97f4a7c15u;
    x = (x ^ x >> 32 ^ which) * 0xd6e8feb86659fd93u;
    return x ^ x >> 29;
}

static uint64_t *allocate(uint64_t words) {
    uint64_t *memory = malloc((words + 1) * sizeof *memory);
    if (!memory) abort();
    return memory;
}

/* The MPICH family polls its sockets without ever yielding. Test hosts share a
 * few cores, where that makes every message cost a time slice. */
int epoll_wait(int poller, struct epoll_event *events, int capacity, int timeout) {
    int ready = epoll_pwait(poller, events, capacity, timeout, NULL);
    if (ready == 0 && timeout == 0) sched_yield();
    return ready;
}
