// A PMPI counter that shares nothing with the tracer: it asks MPI for every size
// and rank. Preloaded, it also takes the PMPI_ names, which Fortran's bindings call.
//
// At MPI_Finalize it writes a file in $COUNTER_DIR: whether the rank was spawned and
// its rank, and then a line for each transfer. That has the function, the target's
// world rank (-1 for none, -2 if in another world), the bytes, whether another
// transfer had the same request, and the nanoseconds before and after the call, and
// before and after the call that completed it.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static struct transfer {
	const char *name;
	int target, peer, shared;
	long bytes, called, returned, completing, completed;
	MPI_Win window;
	MPI_Request request, *slot; // slot is null if there is no request, or no longer
} *all;
static long count, room, oldest; // all before oldest are over

static long now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000 + t.tv_nsec;
}

static struct transfer *begin(const char *name, long elements, MPI_Datatype type, int target, MPI_Win window) {
	int size = 0, peer = -1;
	if (target != MPI_PROC_NULL) {
		MPI_Group group, world;
		PMPI_Win_get_group(window, &group);
		PMPI_Comm_group(MPI_COMM_WORLD, &world);
		PMPI_Group_translate_ranks(group, 1, &target, world, &peer);
		PMPI_Group_free(&group);
		PMPI_Group_free(&world);
		PMPI_Type_size(type, &size);
		peer = peer == MPI_UNDEFINED ? -2 : peer;
	}
	if (count == room)
		all = realloc(all, (room = 2 * room + 4096) * sizeof *all);
	all[count] = (struct transfer){name, target, peer, .bytes = elements * size, .window = window, .called = now()};
	return &all[count++];
}

static void complete(struct transfer *t, long began, long ended) {
	if (!t->completed)
		t->completing = began, t->completed = ended;
	while (oldest < count && all[oldest].completed && !all[oldest].slot)
		oldest++;
}

static void returned(struct transfer *t, MPI_Request *slot) {
	t->returned = now();
	for (struct transfer *other = all + oldest; slot && other < t; other++)
		if (other->slot && other->request == *slot)
			other->shared = t->shared = 1;
	if (slot)
		t->slot = slot, t->request = *slot;
	if (t->target == MPI_PROC_NULL)
		complete(t, t->called, t->returned);
}

// release returns the transfer that has a request, preferring the one in that slot.
static struct transfer *release(MPI_Request request, MPI_Request *slot) {
	struct transfer *found = NULL;
	for (struct transfer *t = all + oldest; t < all + count; t++)
		if (t->slot && t->request == request && (!found || (t->slot == slot && found->slot != slot)))
			found = t;
	if (found)
		found->slot = NULL;
	return found;
}

#define WRAP(name, parameters, before, arguments, after)                     \
	int PMPI_##name parameters {                                             \
		static int (*real) parameters;                                       \
		real = real ? real : dlsym(RTLD_NEXT, "PMPI_" #name);                \
		before;                                                              \
		int code = real arguments;                                           \
		after;                                                               \
		return code;                                                         \
	}                                                                        \
	int MPI_##name parameters __attribute__((alias("PMPI_" #name)));

#define LIST(...) __VA_ARGS__
#define TRANSFER(name, parameters, arguments, elements, type, slot) \
	WRAP(name, parameters, struct transfer *t = begin("MPI_" #name, elements, type, target, window), arguments, returned(t, slot))
#define BOTH(name, request_name, parameters, arguments, elements, type) \
	TRANSFER(name, parameters, arguments, elements, type, NULL)         \
	TRANSFER(request_name, (LIST parameters, MPI_Request *r), (LIST arguments, r), elements, type, r)

#define THERE(Count) int target, MPI_Aint at, Count m, MPI_Datatype b
#define WITH_COUNT(Count, suffix)                                                                                  \
	BOTH(Get##suffix, Rget##suffix, (void *o, Count n, MPI_Datatype a, THERE(Count), MPI_Win window),              \
	     (o, n, a, target, at, m, b, window), m, b)                                                                \
	BOTH(Put##suffix, Rput##suffix, (const void *o, Count n, MPI_Datatype a, THERE(Count), MPI_Win window),        \
	     (o, n, a, target, at, m, b, window), m, b)                                                                \
	BOTH(Accumulate##suffix, Raccumulate##suffix,                                                                  \
	     (const void *o, Count n, MPI_Datatype a, THERE(Count), MPI_Op op, MPI_Win window),                        \
	     (o, n, a, target, at, m, b, op, window), m, b)                                                            \
	BOTH(Get_accumulate##suffix, Rget_accumulate##suffix,                                                          \
	     (const void *o, Count n, MPI_Datatype a, void *to, Count k, MPI_Datatype c, THERE(Count), MPI_Op op,      \
	      MPI_Win window),                                                                                         \
	     (o, n, a, to, k, c, target, at, m, b, op, window), k, c)

WITH_COUNT(int, )
#if MPI_VERSION >= 4
WITH_COUNT(MPI_Count, _c)
#endif
TRANSFER(Fetch_and_op, (const void *o, void *to, MPI_Datatype a, int target, MPI_Aint at, MPI_Op op, MPI_Win window),
         (o, to, a, target, at, op, window), 1, a, NULL)
TRANSFER(Compare_and_swap, (const void *o, const void *old, void *to, MPI_Datatype a, int target, MPI_Aint at, MPI_Win window),
         (o, old, to, a, target, at, window), 1, a, NULL)

static void synced(MPI_Win window, const int *target, long began) {
	long ended = now();
	for (struct transfer *t = all + oldest; t < all + count; t++)
		if (t->window == window && (!target || t->target == *target))
			complete(t, began, ended);
}

#define SYNC(name, parameters, arguments, target) WRAP(name, parameters, long began = now(), arguments, synced(window, target, began))
SYNC(Win_flush, (int target, MPI_Win window), (target, window), &target)
SYNC(Win_flush_local, (int target, MPI_Win window), (target, window), &target)
SYNC(Win_unlock, (int target, MPI_Win window), (target, window), &target)
SYNC(Win_flush_all, (MPI_Win window), (window), NULL)
SYNC(Win_flush_local_all, (MPI_Win window), (window), NULL)
SYNC(Win_unlock_all, (MPI_Win window), (window), NULL)
SYNC(Win_complete, (MPI_Win window), (window), NULL)
SYNC(Win_fence, (int mode, MPI_Win window), (mode, window), NULL)

static void waited(int n, MPI_Request *before, MPI_Request *after, long began) {
	long ended = now();
	for (int i = 0; i < n; i++) {
		struct transfer *t = after[i] == MPI_REQUEST_NULL ? release(before[i], after + i) : NULL;
		if (t)
			complete(t, began, ended);
	}
}

#define WAIT(name, n, parameters, arguments)                                                          \
	WRAP(name, parameters, MPI_Request before[n + 1]; memcpy(before, r, n * sizeof *r); long began = now(), arguments, \
	     waited(n, before, r, began))
WAIT(Wait, 1, (MPI_Request *r, MPI_Status *s), (r, s))
WAIT(Test, 1, (MPI_Request *r, int *flag, MPI_Status *s), (r, flag, s))
WAIT(Waitall, n, (int n, MPI_Request r[], MPI_Status s[]), (n, r, s))
WAIT(Testall, n, (int n, MPI_Request r[], int *flag, MPI_Status s[]), (n, r, flag, s))
WAIT(Waitany, n, (int n, MPI_Request r[], int *which, MPI_Status *s), (n, r, which, s))
WAIT(Testany, n, (int n, MPI_Request r[], int *which, int *flag, MPI_Status *s), (n, r, which, flag, s))
WAIT(Waitsome, n, (int n, MPI_Request r[], int *done, int which[], MPI_Status s[]), (n, r, done, which, s))
WAIT(Testsome, n, (int n, MPI_Request r[], int *done, int which[], MPI_Status s[]), (n, r, done, which, s))

static void report(void) {
	int rank;
	char path[4096];
	PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
	snprintf(path, sizeof path, "%s/%d", getenv("COUNTER_DIR"), getpid());
	FILE *file = fopen(path, "w");
	fprintf(file, "%d %d\n", getenv("COUNTER_SPAWNED") != NULL, rank);
	for (struct transfer *t = all; t < all + count; t++)
		fprintf(file, "%s %d %ld %d %ld %ld %ld %ld\n", t->name, t->peer, t->bytes, t->shared, t->called, t->returned,
		        t->completing, t->completed);
	fclose(file);
}

WRAP(Finalize, (void), report(), (), )
