// Built as mca_btl_tcp.so, this makes the call that crashes Open MPI 5.
void call_null(int status) {
    void (*volatile callback)(void *, void *, void *, int) = 0;
    callback(0, 0, 0, status);
    __asm__ volatile(""); // so that it is a call, not a jump
}
