// What the library's C files offer each other and its Go code. None is exported.
#ifndef RMASTORE_INTERNAL_H
#define RMASTORE_INTERNAL_H

#include <stdbool.h>
#include <stdlib.h>

#include "rmastore.h"

// host.c
bool host_forked(void); // whether this is the child of a fork
void host_admit_thread(void);
void host_restore_file_limit(void);

// errors.c. Both record this thread's last error and return code.
int fail(int code, const char *message);
int fail_with_loss(int code, const char *message, const rmastore_range *lost, size_t lost_count,
                   const rmastore_range *corrupt, size_t corrupt_count);
int refuse_child(void);

// api.c
int need_mpi(void);

// These call Go. The child of a fork has none of the Go runtime's threads, and is no rank.
#define GO_OR(in_child, function, ...) (host_forked() ? in_child : (host_admit_thread(), function(__VA_ARGS__)))
#define GO(function, ...) GO_OR(refuse_child(), function, ##__VA_ARGS__)

// regions.c. Unless the program takes errors back, an error ends the job.
int checked(int code);
void *call_locator(rmastore_locator locate, void *object, size_t *bytes, int resize);

// warning.c
void warning_listen(void);
void warning_release(void);
bool warning_heard(void);
void warning_forget(void);

#endif
