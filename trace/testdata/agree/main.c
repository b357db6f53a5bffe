// Makes every kind of transfer, and completes it in every way.
// Usage: main LIBRARY...  also runs each library's function "scene"
//        main spawn       spawns two worlds, which read from themselves and from it

#include <dlfcn.h>
#include <mpi.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { WINDOW_BYTES = 1 << 16, MANY = 600 };

static char **args, buffer[WINDOW_BYTES];
static int rank, ranks, next;
static MPI_Win window;

static MPI_Win open_window(MPI_Comm comm) {
	MPI_Win opened;
	void *memory;
	MPI_Win_allocate(WINDOW_BYTES, 1, MPI_INFO_NULL, comm, &memory, &opened);
	return opened;
}

static void get(int count, MPI_Datatype type, int target) { MPI_Get(buffer, count, type, target, 0, count, type, window); }

// The request is returned by value, so the place where MPI wrote it is soon reused.
__attribute__((noinline)) static MPI_Request fetch(int bytes) {
	MPI_Request request;
	MPI_Rget(buffer, bytes, MPI_BYTE, next, 0, bytes, MPI_BYTE, window, &request);
	return request;
}

static void kinds(void) {
	static long one[100], old[100];
	MPI_Request r[4];
	get(1000, MPI_BYTE, MPI_PROC_NULL);
	get(0, MPI_INT, next);
	MPI_Put(buffer, 10, MPI_INT, next, 4096, 10, MPI_INT, window);
	MPI_Win_flush(next, window);
	MPI_Accumulate(one, 100, MPI_LONG, next, 8192, 100, MPI_LONG, MPI_SUM, window);
	MPI_Win_flush_local(next, window);
	MPI_Get_accumulate(NULL, 0, MPI_LONG, old, 90, MPI_LONG, next, 8192, 90, MPI_LONG, MPI_NO_OP, window);
	MPI_Win_flush_all(window);
	MPI_Fetch_and_op(one, old, MPI_LONG, next, 8192, MPI_SUM, window);
	MPI_Compare_and_swap(one, one + 1, old + 1, MPI_INT, rank, 16384, window);
	MPI_Win_flush(rank, window);
	MPI_Win_flush_local_all(window);
	MPI_Rget(buffer, 3, MPI_INT, next, 0, 3, MPI_INT, window, &r[0]);
	MPI_Rput(one, 5, MPI_INT, next, 4096, 5, MPI_INT, window, &r[1]);
	MPI_Raccumulate(one, 7, MPI_LONG, next, 8192, 7, MPI_LONG, MPI_SUM, window, &r[2]);
	MPI_Rget_accumulate(one, 9, MPI_LONG, old, 9, MPI_LONG, next, 8192, 9, MPI_LONG, MPI_SUM, window, &r[3]);
	for (int i = 3; i >= 0; i--)
		MPI_Wait(&r[i], MPI_STATUS_IGNORE);
#if MPI_VERSION >= 4
	MPI_Get_c(buffer, 7, MPI_INT, next, 0, 7, MPI_INT, window);
	MPI_Rget_accumulate_c(one, 6, MPI_LONG, old, 6, MPI_LONG, next, 8192, 6, MPI_LONG, MPI_SUM, window, r);
	MPI_Wait(r, MPI_STATUS_IGNORE);
#endif
}

static void requests(void) {
	static MPI_Request r[MANY];
	int done, which[3];
	for (int i = 0; i < MANY; i++)
		r[i] = fetch(1 + i);
	MPI_Waitall(MANY, r, MPI_STATUSES_IGNORE);
	for (int way = 0; way < 6; way++) {
		for (int i = 0; i < 3; i++)
			r[i] = fetch(10 * way + i + 1);
		while (r[0] != MPI_REQUEST_NULL || r[1] != MPI_REQUEST_NULL || r[2] != MPI_REQUEST_NULL) {
			switch (way) {
			case 0: MPI_Waitany(3, r, which, MPI_STATUS_IGNORE); break;
			case 1: MPI_Waitsome(3, r, &done, which, MPI_STATUSES_IGNORE); break;
			case 2: MPI_Testany(3, r, which, &done, MPI_STATUS_IGNORE); break;
			case 3: MPI_Testsome(3, r, &done, which, MPI_STATUSES_IGNORE); break;
			case 4: MPI_Testall(3, r, &done, MPI_STATUSES_IGNORE); break;
			default: MPI_Test(&r[(r[0] == MPI_REQUEST_NULL) * (1 + (r[1] == MPI_REQUEST_NULL))], &done, MPI_STATUS_IGNORE);
			}
		}
	}
}

static void datatypes(void) {
	enum { NAMED = 8, TYPES = 1100 }; // more than MPICH keeps in its first two arrays
	static MPI_Datatype types[TYPES];
	memcpy(types, (MPI_Datatype[NAMED]){MPI_SHORT, MPI_LONG_DOUBLE, MPI_DOUBLE_INT, MPI_SHORT_INT, MPI_C_DOUBLE_COMPLEX,
	                                    MPI_UINT16_T, MPI_AINT, MPI_FLOAT}, NAMED * sizeof *types);
	MPI_Type_create_struct(2, (int[]){3, 2}, (MPI_Aint[]){0, 16}, (MPI_Datatype[]){MPI_CHAR, MPI_DOUBLE}, &types[NAMED]);
	MPI_Type_create_subarray(2, (int[]){8, 8}, (int[]){3, 5}, (int[]){1, 2}, MPI_ORDER_C, MPI_FLOAT, &types[NAMED + 1]);
	for (int i = NAMED + 2; i < TYPES; i++)
		MPI_Type_vector(2, i, i + 1, MPI_SHORT, &types[i]);
	for (int i = 0; i < TYPES; i += i < 20 ? 1 : 83) {
		if (i >= NAMED)
			MPI_Type_commit(&types[i]);
		get(3, types[i], next);
	}
	MPI_Win_flush_local(next, window);
	for (int i = NAMED; i < TYPES; i++)
		MPI_Type_free(&types[i]);
}

static void active_target(void) {
	MPI_Group world;
	MPI_Win_lock(MPI_LOCK_SHARED, next, 0, window);
	get(11, MPI_BYTE, next);
	MPI_Win_unlock(next, window);
	MPI_Barrier(MPI_COMM_WORLD);
	MPI_Comm_group(MPI_COMM_WORLD, &world);
	MPI_Win_post(world, 0, window);
	MPI_Win_start(world, 0, window);
	get(12, MPI_BYTE, next);
	MPI_Win_complete(window);
	MPI_Win_wait(window);
}

static void read_from_all(MPI_Comm comm) {
	int size;
	MPI_Comm_size(comm, &size);
	window = open_window(comm);
	MPI_Win_fence(0, window);
	for (int target = 0; target < size; target++)
		get(100 + target, MPI_BYTE, target);
	MPI_Win_fence(0, window);
	MPI_Win_free(&window);
}

// MPIs have a form of their own for ranks in any order, with a stride, and in a row.
static void communicators(void) {
	int colours[] = {0, rank % 2, rank > 0}, keys[] = {rank ^ 1, 0, 0};
	for (int i = 0; i < 3; i++) {
		MPI_Comm comm;
		MPI_Comm_split(MPI_COMM_WORLD, colours[i], keys[i], &comm);
		if (colours[i] == (i == 2)) // one group only: Open MPI 4.1's would collide
			read_from_all(comm);
	}
}

static void spawn(void) {
	MPI_Comm others[2];
	MPI_Comm_get_parent(others);
	int child = others[0] != MPI_COMM_NULL;
	if (child) {
		setenv("COUNTER_SPAWNED", "1", 1);
		read_from_all(MPI_COMM_WORLD);
	}
	for (int i = 0; i < 2 && !child; i++)
		MPI_Comm_spawn(args[0], args + 1, 2, MPI_INFO_NULL, 0, MPI_COMM_WORLD, &others[i], MPI_ERRCODES_IGNORE);
	for (int i = 0; i < 2 - child; i++) {
		MPI_Barrier(others[i]); // Hydra does not survive a world that ends while another starts
#ifdef OPEN_MPI // Intel MPI hangs in such a window
		MPI_Comm both;
		MPI_Intercomm_merge(others[i], child, &both);
		read_from_all(both);
		MPI_Comm_free(&both);
		MPI_Comm_disconnect(&others[i]);
#endif
	}
}

static void *run(void *unused) {
	int level;
	MPI_Init_thread(NULL, NULL, MPI_THREAD_FUNNELED, &level);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	next = (rank + 1) % ranks;
	if (args[1] && !strcmp(args[1], "spawn")) {
		spawn();
	} else {
		window = open_window(MPI_COMM_WORLD);
		MPI_Win_lock_all(0, window);
		kinds();
		requests();
		datatypes();
		for (char **path = args + 1; *path; path++) {
			void *library = dlopen(*path, RTLD_NOW | RTLD_GLOBAL);
			if (!library)
				exit(fprintf(stderr, "%s\n", dlerror()));
			((void (*)(int, int))dlsym(library, "scene"))(MPI_Win_c2f(window), next);
		}
		get(13, MPI_BYTE, next);
		MPI_Win_unlock_all(window);
		MPI_Barrier(MPI_COMM_WORLD);
		active_target();
		MPI_Win_free(&window);
		communicators();
	}
	MPI_Finalize();
	return unused;
}

// MPI runs in a second thread, which some kernels' probes would miss.
int main(int argc, char **argv) {
	pthread_t thread;
	args = argv;
	return pthread_create(&thread, NULL, run, NULL) || pthread_join(thread, NULL);
}
