! Submits to a resident store, and ends without closing it. Usage: leave DIR
program leave
  use, intrinsic :: iso_fortran_env, only: int64
  use mpi_f08
  use rmastore
  implicit none

  type(rmastore_config) :: config
  type(rmastore_t) :: store
  type(MPI_Comm) :: comm
  integer :: rank, ierror

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  config = rmastore_config(block_size=8, resident='heirloom')
  call get_command_argument(1, config%resident_dir)
  call rmastore_open(MPI_COMM_WORLD, config, store, comm, ierror)
  if (ierror == RMASTORE_OK) call rmastore_register_comm(store, MPI_COMM_NULL, ierror)
  if (ierror == RMASTORE_OK) call rmastore_submit(store, int(rank, int64), [100_int64 + rank], 8_int64, ierror)
  if (ierror /= RMASTORE_OK) error stop rmastore_message()
  call rmastore_finalize(ierror)
end program
