// Throws through the calls whose end the tracer watches, as C++ programs
// do under ULFM, with transfers before and after.

#define OMPI_SKIP_MPICXX 1
#define MPICH_SKIP_MPICXX 1
#include <mpi.h>

#include <cstdlib>
#include <stdexcept>
#include <vector>

namespace {

void raise(MPI_Comm *, int *, ...) { throw std::runtime_error("MPI"); }

template <typename Call> void must_throw(Call call) {
	try {
		call();
	} catch (const std::runtime_error &) {
		return;
	}
	std::abort();
}

void read(MPI_Win window, int target) {
	std::vector<double> to(40);
	std::vector<MPI_Request> requests;
	for (int i = 0; i < 4; i++) {
		MPI_Request request;
		MPI_Rget(&to[10 * i], i + 1, MPI_DOUBLE, target, 0, i + 1, MPI_DOUBLE, window, &request);
		requests.push_back(request);
	}
	MPI_Waitall(requests.size(), requests.data(), MPI_STATUSES_IGNORE);
}

} // namespace

extern "C" void scene(int handle, int target) {
	MPI_Win window = MPI_Win_f2c(handle);
	MPI_Errhandler handler;
	MPI_Comm_create_errhandler(raise, &handler);
	for (MPI_Comm comm : {MPI_COMM_WORLD, MPI_COMM_SELF})
		MPI_Comm_set_errhandler(comm, handler);
	read(window, target);

	// A generalized request fails in the midst of the call that completes it.
	for (bool all : {false, true}) {
		MPI_Request request;
		MPI_Grequest_start([](void *, MPI_Status *) -> int { throw std::runtime_error("MPI"); }, [](void *) { return 0; },
		                   [](void *, int) { return 0; }, nullptr, &request);
		MPI_Grequest_complete(request);
		MPI_Status status;
		must_throw([&] { all ? MPI_Waitall(1, &request, &status) : MPI_Wait(&request, &status); });
	}
	must_throw([&] { MPI_Win_flush(target, MPI_WIN_NULL); });

	read(window, target);
	for (MPI_Comm comm : {MPI_COMM_WORLD, MPI_COMM_SELF})
		MPI_Comm_set_errhandler(comm, MPI_ERRORS_ARE_FATAL);
}
