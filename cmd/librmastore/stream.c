// A stream as a FILE.
#define _GNU_SOURCE
#include <errno.h>
#include <string.h>

#include "_cgo_export.h"

// Each transfer is a call into Go, and for a reader perhaps a get.
enum { BUFFER_BYTES = 1 << 16 };

typedef struct {
    uintptr_t stream;
    int64_t position, size;
    char buffer[BUFFER_BYTES];
} cookie;

static ssize_t transfer(cookie *c, char *data, size_t bytes) {
    if (bytes > 0 && checked(GO(goTransfer, c->stream, data, bytes, c->position))) return errno = EIO, -1;
    c->position += bytes;
    if (c->size < c->position && bytes > 0) c->size = c->position;
    return bytes;
}

static ssize_t read_stream(void *opaque, char *data, size_t bytes) {
    cookie *c = opaque;
    size_t left = c->position < c->size ? c->size - c->position : 0;
    return transfer(c, data, bytes < left ? bytes : left);
}

static ssize_t write_stream(void *opaque, const char *data, size_t bytes) {
    return transfer(opaque, (char *)data, bytes) < 0 ? 0 : (ssize_t)bytes;
}

static int seek_stream(void *opaque, off64_t *offset, int whence) {
    cookie *c = opaque;
    int64_t from = whence == SEEK_SET ? 0 : whence == SEEK_CUR ? c->position : c->size;
    if (*offset < -from || *offset > INT64_MAX - from) return errno = EINVAL, -1;
    *offset = c->position = from + *offset;
    return 0;
}

static int close_stream(void *opaque) {
    cookie *c = opaque;
    int code = GO(goCloseStream, c->stream);
    free(c);
    return code ? EOF : 0;
}

static FILE *refuse(int code, int number) {
    checked(code);
    errno = number;
    return NULL;
}

FILE *rmastore_fopen(const char *name, const char *mode) {
    if (!mode || (*mode != 'r' && *mode != 'w') || strchr(mode, '+'))
        return refuse(fail(RMASTORE_ERR_INVALID, "a stream's mode must be \"r\" or \"w\""), EINVAL);
    cookie *c = calloc(1, sizeof *c);
    if (!c) return refuse(fail(RMASTORE_ERR_NO_MEMORY, "no memory for a stream"), ENOMEM);
    int code = GO(goOpenStream, (char *)name, *mode == 'w', &c->stream, &c->size);
    if (code || !c->stream) {
        free(c);
        return refuse(code, code ? EINVAL : ENOENT);
    }
    FILE *file = fopencookie(c, mode, (cookie_io_functions_t){read_stream, write_stream, seek_stream, close_stream});
    if (!file) {
        free(c); // the stream stays open, so that no save takes it for complete
        return refuse(fail(RMASTORE_ERR_NO_MEMORY, "no memory for a stream"), ENOMEM);
    }
    setvbuf(file, c->buffer, _IOFBF, sizeof c->buffer);
    return file;
}
