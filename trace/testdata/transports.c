// Stands in for UCX and PSM2, which need hardware to reach these functions.
// Built with -DLIBRARY it defines them; otherwise it loads that and calls them.

#include <dlfcn.h>
#include <stddef.h>
#include <unistd.h>

#ifdef LIBRARY
void ucp_get_nbx(void) {}
void psm2_am_request_short(void) {}
void psm2_mq_isend2(void) {}
#else
int main(int argc, char **argv) {
	void *library = dlopen(argv[1], RTLD_NOW);
	typedef void (*function)(long, long, size_t, long, long, size_t);
	function get = dlsym(library, "ucp_get_nbx");
	// A library loaded this late is probed a moment later: wait for the breakpoint.
	for (int i = 0; i < 5000 && *(volatile unsigned char *)get != 0xcc; i++)
		usleep(2000);
	usleep(100000);
	get(1, 2, 4096, 4, 5, 6);
	((function)dlsym(library, "psm2_am_request_short"))(1, 2, 3, 4, 5, 64);
	// The upper half of a register that passes 32 bits is undefined.
	((function)dlsym(library, "psm2_mq_isend2"))(1, 2, 3, 4, 5, 0xdead00000000 + 512);
	return 0;
}
#endif
