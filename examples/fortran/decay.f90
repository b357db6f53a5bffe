! Steps independent decay chains through time, with a checkpoint every ten steps.
! After a death the survivors go back to the last one and share the work out.
!
!     mpifort decay.f90 $(pkg-config --cflags --libs rmastore-fortran) -o decay
!     rmastore run -n 4 -- ./decay 2     # rank 2 dies by SIGKILL on the way
program decay
  use, intrinsic :: iso_c_binding, only: c_int, c_loc
  use, intrinsic :: iso_fortran_env, only: error_unit, int64, real64
  use mpi_f08
  use rmastore
  implicit none

  interface
    subroutine raise(signal) bind(c)
      import
      integer(c_int), value :: signal
    end subroutine
  end interface

  type :: cell
    real(real64) :: rate, parent, daughter
  end type

  integer(int64), parameter :: per_rank = 10000, cell_bytes = storage_size(cell(0, 0, 0))/8
  integer, parameter :: steps = 50, interval = 10, fatal_step = 25, sigkill = 9

  type(rmastore_t) :: store
  type(MPI_Comm) :: comm ! the store's: recovery cannot reach a rank that waits on another
  type(rmastore_range), allocatable :: mine(:)
  type(cell), allocatable, target :: cells(:)
  real(real64) :: total
  integer(int64) :: id
  integer :: rank, ranks, step, victim, ierror
  character(16) :: argument

  call MPI_Init()
  victim = -1
  call get_command_argument(1, argument)
  if (argument /= '') read (argument, *) victim
  call rmastore_open(MPI_COMM_WORLD, rmastore_config(block_size=cell_bytes), store, comm, ierror)
  call check()
  call MPI_Comm_rank(comm, rank)

  mine = [rmastore_range(rank*per_rank, per_rank)]
  cells = [(cell(1/real(20 + id/1000, real64), 1, 0), id=rank*per_rank, (rank + 1)*per_rank - 1)]
  call checkpoint()
  call check()

  step = 0
  do while (step < steps)
    if (step == fatal_step .and. victim >= 0) then
      if (rank == victim) call raise(sigkill)
      if (.not. rmastore_detects_deaths()) call roll_back([victim]) ! the survivors must be told
      victim = -1
    end if

    cells%daughter = 0.99_real64*cells%daughter + cells%rate*cells%parent
    cells%parent = (1 - cells%rate)*cells%parent
    step = step + 1
    call MPI_Allreduce(sum(cells%daughter), total, 1, MPI_REAL8, MPI_SUM, comm, ierror)
    if (ierror /= MPI_SUCCESS) then
      call roll_back()
    else if (mod(step, interval) == 0) then
      call checkpoint() ! which ends alike on all ranks, as an allreduce may not
      if (ierror == RMASTORE_ERR_RANK_FAILED) call roll_back()
      call check()
    end if
  end do

  call MPI_Comm_rank(comm, rank)
  call MPI_Comm_size(comm, ranks)
  if (rank == 0) print '(a, f0.4, a, i0, a)', 'daughters ', total, ', computed by ', ranks, ' ranks'
  call rmastore_close(store, ierror)
  call check()
  call rmastore_finalize(ierror) ! MPI_Finalize could wait for the dead

contains

  subroutine check()
    if (ierror == RMASTORE_OK) return
    write (error_unit, '(2a)') 'decay: ', rmastore_message()
    call MPI_Abort(MPI_COMM_WORLD, 1)
  end subroutine

  subroutine checkpoint()
    type(rmastore_run) :: runs(size(mine))
    integer :: i
    do i = 1, size(mine)
      runs(i) = rmastore_run(mine(i)%first, c_loc(cells(1 + sum(mine(:i - 1)%count))), mine(i)%count*cell_bytes)
    end do
    call rmastore_submit_runs(store, runs, ierror)
  end subroutine

  subroutine roll_back(lost)
    integer, intent(in), optional :: lost(:)
    type(rmastore_version), allocatable :: versions(:)
    do ! more ranks may die meanwhile
      call rmastore_recover(store, comm, ierror, lost)
      call check()
      call rmastore_owned(store, mine, ierror)
      deallocate (cells)
      allocate (cells(sum(mine%count)))
      call rmastore_load(store, mine, cells, size(cells)*cell_bytes, ierror)
      if (ierror == RMASTORE_OK) call rmastore_repair(store, ierror)
      if (ierror /= RMASTORE_ERR_RANK_FAILED) exit
    end do
    call check()
    call rmastore_versions(store, versions, ierror)
    step = int(versions(size(versions))%number - 1)*interval
  end subroutine

end program
