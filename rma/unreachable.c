// dead-retry: when btl tcp refuses the next step of a long message because the
// peer is dead, pml ob1 takes that for a shortage and queues the request for
// another try. The death then ends the request, but leaves it in that queue. The
// next message to anyone retries it, in a loop that no longer has an end.
//
// So such a step is lost instead, as it would have been a moment earlier. Nothing
// is queued, and the request ends with the death like any other.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>

#include "unreachable.h"
#include "quirks.h"

typedef int send_call(void *module, void *endpoint, void *fragment, uint8_t tag);

static send_call *usual_send;
static int (*free_fragment)(void *module, void *fragment);

// The tags are those of pml_ob1_hdr.h. Each such fragment is the transport's to free.
static int send_or_drop(void *module, void *endpoint, void *fragment, uint8_t tag) {
    enum { ACK = 0x44, FRAG = 0x46, PUT = 0x48, FIN = 0x49 };
    int code = usual_send(module, endpoint, fragment, tag);
    if (code != RMA_OPAL_UNREACHABLE || (tag != ACK && tag != FRAG && tag != PUT && tag != FIN)) return code;
    free_fragment(module, fragment);
    return 0;
}

// There is a module for each network interface. Its functions follow a few settings.
static void wrap(void **module) {
    enum { MOST_WORDS = 48 };
    for (int i = 0; i < MOST_WORDS; i++)
        if (module[i] == (void *)usual_send) module[i] = (void *)send_or_drop;
}

// An opal_list_t is an object and then a sentinel item. An item is an object and
// then the next item. Those of this list go on with a component and its module.
void rma_drop_unreachable(void) {
    char *modules = dlsym(RTLD_DEFAULT, "mca_btl_base_modules_initialized");
    void *tcp = dlsym(RTLD_DEFAULT, "mca_btl_tcp_component");
    size_t object_bytes = rma_class_bytes("opal_object_t_class"), item_bytes = rma_class_bytes("opal_list_item_t_class");
    usual_send = dlsym(RTLD_DEFAULT, "mca_btl_tcp_send");
    free_fragment = dlsym(RTLD_DEFAULT, "mca_btl_tcp_free");
    if (!modules || !tcp || !object_bytes || !item_bytes || !usual_send || !free_fragment) return;
    char *sentinel = modules + object_bytes;
    for (char *item = sentinel; (item = *(char **)(item + object_bytes)) && item != sentinel;) {
        void **selected = (void **)(item + item_bytes);
        if (selected[0] == tcp) wrap(selected[1]);
    }
}
