! Prints the number of ranks, from rank 0.
program hello
  use mpi
  implicit none
  integer :: rank, ranks, error
  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, error)
  if (rank == 0) print '(i0)', ranks
  call MPI_Finalize(error)
end program
