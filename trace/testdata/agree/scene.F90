! Transfers through one of Fortran's bindings: with F08 defined mpi_f08, with HEADER
! mpif.h, and otherwise the module mpi.

#ifdef F08
#define HANDLE(kind) type(kind)
#else
#define HANDLE(kind) integer
#endif

subroutine scene(handle, next) bind(c)
#if defined(F08)
   use mpi_f08
#elif !defined(HEADER)
   use mpi
#endif
   implicit none
#ifdef HEADER
   include 'mpif.h'
#endif
   integer, value :: handle, next
   HANDLE(MPI_Win) :: window
   HANDLE(MPI_Datatype) :: strided
   HANDLE(MPI_Request) :: requests(5)
   integer(MPI_ADDRESS_KIND), parameter :: at = 32768
   double precision, asynchronous, save :: to(100, 5), from(100) = 1
   integer :: i, code

   window = transfer(handle, window)
   call MPI_Type_vector(7, 2, 3, MPI_DOUBLE_PRECISION, strided, code)
   call MPI_Type_commit(strided, code)
   call MPI_Get(to(:, 1), 2, strided, next, at, 2, strided, window, code)
   call MPI_Win_flush(next, window, code)
   call MPI_Put(from, 9, MPI_REAL, next, at, 9, MPI_REAL, window, code)
   call MPI_Win_flush_all(window, code)
   call MPI_Accumulate(from, 8, MPI_DOUBLE_PRECISION, next, at, 8, MPI_DOUBLE_PRECISION, MPI_REPLACE, window, code)
   call MPI_Fetch_and_op(from, to(:, 2), MPI_INTEGER, next, at + 4096, MPI_SUM, window, code)
   call MPI_Win_flush(next, window, code)
   do i = 1, 5
      call MPI_Rget(to(:, i), i, MPI_DOUBLE_PRECISION, next, at, i, MPI_DOUBLE_PRECISION, window, requests(i), code)
   end do
   call MPI_Waitall(5, requests, MPI_STATUSES_IGNORE, code)
   do i = 1, 5
      call MPI_Rget(to(:, i), i, MPI_INTEGER, next, at, i, MPI_INTEGER, window, requests(i), code)
   end do
   do i = 1, 5
      call MPI_Wait(requests(i), MPI_STATUS_IGNORE, code)
   end do
   call MPI_Type_free(strided, code)
end subroutine
