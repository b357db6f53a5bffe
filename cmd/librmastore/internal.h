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

#endif
