! Heat spreads through a plate whose rows are divided among the ranks.
! Usage: heat ROWS COLUMNS STEPS OUTPUT
program heat
  use, intrinsic :: iso_fortran_env, only: real64, int64, error_unit
  use mpi_f08
  use rmastore
  implicit none
  integer :: rank, ranks, rows, columns, steps, first, mine, above, below, i, j, out
  integer, target :: step
  real(real64), allocatable, target :: u(:, :), next(:, :), old(:, :)
  real(real64), allocatable :: plate(:, :)
  character(4096) :: path

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks)
  rows = number(1)
  columns = number(2)
  steps = number(3)
  call get_command_argument(4, path)
  if (command_argument_count() /= 4 .or. rows < ranks .or. columns < 1 .or. int(rows, int64)*columns > 10**9) then
    if (rank == 0) write (error_unit, '(a)') &
      'usage: heat ROWS COLUMNS STEPS OUTPUT, with a row for each rank and at most 10^9 cells'
    call MPI_Finalize()
    stop 2
  end if
  first = start(rank)
  mine = start(rank + 1) - first
  above = merge(rank - 1, MPI_PROC_NULL, rank > 0)
  below = merge(rank + 1, MPI_PROC_NULL, rank < ranks - 1)

  ! u(:, i) is a row. Rows 0 and mine + 1 are the neighbours'. The first and last columns never change.
  allocate (u(columns, 0:mine + 1), source=0.0_real64)
  do concurrent(i=1:mine, j=1:columns)
    u(j, i) = real(mod((first + i - 1)*31_int64 + (j - 1)*17_int64, 101_int64), real64)
  end do
  allocate (next, source=u)

  step = 0
  call rmastore_begin(MPI_COMM_WORLD)
  call rmastore_protect_shared('step', step)
  do while (step < steps)
    call rmastore_protect_part('u', u(:, 1:mine), first*columns)
    call rmastore_step()
    call MPI_Sendrecv(u(:, 1), columns, MPI_REAL8, above, 0, u(:, mine + 1), columns, MPI_REAL8, below, 0, &
                      MPI_COMM_WORLD, MPI_STATUS_IGNORE)
    call MPI_Sendrecv(u(:, mine), columns, MPI_REAL8, below, 1, u(:, 0), columns, MPI_REAL8, above, 1, &
                      MPI_COMM_WORLD, MPI_STATUS_IGNORE)
    do i = 1, mine
      do j = 2, columns - 1
        next(j, i) = 0.25_real64*(((u(j, i - 1) + u(j, i + 1)) + u(j - 1, i)) + u(j + 1, i))
      end do
    end do
    call move_alloc(u, old)
    call move_alloc(next, u)
    call move_alloc(old, next)
    step = step + 1
  end do
  call rmastore_end()

  allocate (plate(columns, merge(rows, 0, rank == 0)))
  call MPI_Gatherv(u(:, 1:mine), mine*columns, MPI_REAL8, plate, [((start(i + 1) - start(i))*columns, i=0, ranks - 1)], &
                   [(start(i)*columns, i=0, ranks - 1)], MPI_REAL8, 0, MPI_COMM_WORLD)
  if (rank == 0) then
    open (newunit=out, file=path, access='stream', status='replace')
    write (out) plate
    close (out)
  end if
  call MPI_Finalize()

contains

  ! The rows before a rank's.
  pure integer function start(r)
    integer, intent(in) :: r
    start = int(int(rows, int64)*r/ranks)
  end function

  ! An argument, or 0 if it is no number.
  integer function number(position)
    integer, intent(in) :: position
    character(32) :: text
    integer :: status
    call get_command_argument(position, text)
    read (text, *, iostat=status) number
    if (status /= 0) number = 0
  end function

end program
