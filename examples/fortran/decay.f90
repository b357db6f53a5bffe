! Steps independent decay chains through time, with a checkpoint every ten steps.
! After a death the survivors go back to the last one and share the work out.
! A job that is started again goes on from it too.
!
!     mpifort decay.f90 $(pkg-config --cflags --libs rmastore-fortran) -o decay
!     rmastore run -n 4 -- ./decay 2     # rank 2 dies by SIGKILL on the way
!     rmastore run -n 4 --restarts 1 -- ./decay 2     # and the job starts again, on any MPI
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
    integer(int64) :: step = 0 ! of the checkpoint that it is in
  end type

  integer(int64), parameter :: per_rank = 10000, cell_bytes = storage_size(cell(0, 0, 0))/8
  integer, parameter :: steps = 50, interval = 10, fatal_step = 25, sigkill = 9

  type(rmastore_t) :: store
  type(MPI_Comm) :: comm ! the store's: recovery cannot reach a rank that waits on another
  type(rmastore_range), allocatable :: mine(:)
  type(cell), allocatable, target :: cells(:)
  real(real64) :: total
  integer(int64) :: id
  integer :: rank, ranks, step, victim, job_name_length, ierror
  logical :: restartable
  character(16) :: argument

  call MPI_Init()
  victim = -1
  call get_command_argument(1, argument)
  if (argument /= '') read (argument, *) victim
  call rmastore_open(MPI_COMM_WORLD, rmastore_config(block_size=cell_bytes), store, comm, ierror)
  call check()
  call MPI_Comm_rank(comm, rank)

  call get_environment_variable('RMASTORE_JOB', length=job_name_length)
  restartable = job_name_length > 0 ! then the copies are resident
  ierror = RMASTORE_ERR_NO_VERSION
  if (restartable) call rmastore_restore(store, ierror)
  if (ierror == RMASTORE_ERR_NO_VERSION) then ! a first run
    mine = [rmastore_range(rank*per_rank, per_rank)]
    cells = [(cell(1/real(20 + id/1000, real64), 1, 0), id=rank*per_rank, (rank + 1)*per_rank - 1)]
    step = 0
    call checkpoint()
  else if (ierror == RMASTORE_OK) then
    call load_owned()
    if (rank == 0 .and. ierror == RMASTORE_OK) write (error_unit, '(a, i0)') 'decay: resumed at step ', step
    victim = -1
  end if
  call check()

  do while (step < steps)
    if (step == fatal_step .and. victim >= 0) then
      if (rank == victim) call raise(sigkill)
      ! The survivors must be told, unless MPI does that or the job is to start again.
      if (.not. restartable) then
        if (.not. rmastore_detects_deaths()) call roll_back([victim])
      end if
      victim = -1
    end if

    cells%daughter = 0.99_real64*cells%daughter + cells%rate*cells%parent
    cells%parent = (1 - cells%rate)*cells%parent
    step = step + 1
    call MPI_Allreduce(sum(cells%daughter), total, 1, MPI_REAL8, MPI_SUM, comm, ierror)
    if (ierror /= MPI_SUCCESS) then
      call roll_back()
    else if (mod(step, interval) == 0) then
      ! Both end alike on all ranks, as an allreduce may not.
      if (step < steps) call checkpoint()
      if (step == steps) call rmastore_agree(store, RMASTORE_OK, ierror)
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
    cells%step = step
    do i = 1, size(mine)
      runs(i) = rmastore_run(mine(i)%first, c_loc(cells(1 + sum(mine(:i - 1)%count))), mine(i)%count*cell_bytes)
    end do
    call rmastore_submit_runs(store, runs, ierror)
  end subroutine

  ! Goes back to the last checkpoint, with the cells that are now this rank's.
  subroutine load_owned()
    call rmastore_owned(store, mine, ierror)
    if (allocated(cells)) deallocate (cells)
    allocate (cells(sum(mine%count)))
    call rmastore_load(store, mine, cells, size(cells)*cell_bytes, ierror)
    step = int(cells(1)%step)
  end subroutine

  subroutine roll_back(lost)
    integer, intent(in), optional :: lost(:)
    do ! more ranks may die meanwhile
      call rmastore_recover(store, comm, ierror, lost)
      call check()
      call load_owned()
      if (ierror == RMASTORE_OK) call rmastore_repair(store, ierror)
      if (ierror /= RMASTORE_ERR_RANK_FAILED) exit
    end do
    call check()
  end subroutine

end program
