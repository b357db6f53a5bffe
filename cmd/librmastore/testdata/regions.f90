! Usage: regions DIR
! Saves Fortran's kinds of variable, and gets them back.
program regions
  use, intrinsic :: iso_fortran_env, only: int64, real64
  use mpi_f08
  use rmastore
  implicit none
  type :: particle
    real(real64) :: x(3) = 0
    integer :: id = 0
  end type
  type(particle), allocatable, target :: particles(:)
  complex(real64), target :: field(2, 3, 4)
  character(11), target :: title
  logical, target :: flag
  integer, target :: part(3)
  integer :: rank, code, i, list(3)
  logical :: again
  type(rmastore_options) :: options
  type(MPI_Comm) :: comm

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  call get_command_argument(1, options%spill_dir)
  options%flags = RMASTORE_RETURN_ERRORS
  options%every = '1'
  options%parity = rmastore_parity(4, 2)
  call rmastore_begin(MPI_COMM_WORLD, options, code)
  call check(code == RMASTORE_ERR_INVALID .and. index(rmastore_message(), '4+2 needs 6 ranks') > 0, 'parity')
  options%parity = rmastore_parity()

  call rmastore_begin(MPI_COMM_WORLD, options)
  call rmastore_protect('gaps', field(1, :, :), code)
  call check(code == RMASTORE_ERR_INVALID .and. index(rmastore_message(), 'not contiguous') > 0, 'gaps')
  if (rank > 0) allocate (particles(500))
  do i = 1, 500*rank
    particles(i) = particle(i, i)
  end do
  field = cmplx(rank, 2, real64)
  title = 'eleven long'
  flag = .true.
  part = 3*rank + [0, 1, 2]
  call protect_all(3*rank)
  call rmastore_step()
  call check(rmastore_due(), 'due')
  call rmastore_write('stream', title)
  call rmastore_write('stream', part(3:1:-1))
  call rmastore_warn()
  call rmastore_step(code)
  call check(code == RMASTORE_ERR_STOPPED, 'stop')
  call rmastore_end()

  if (allocated(particles)) deallocate (particles)
  field = 0
  flag = .false.
  call rmastore_begin(MPI_COMM_WORLD%MPI_VAL, options, code)
  call check(rmastore_restarting(), 'begin')
  if (rank > 0) allocate (particles(rmastore_saved_size('particles')/(storage_size(particles)/8)))
  call rmastore_read('stream', title)
  call rmastore_read('stream', list)
  call check(title == 'eleven long' .and. all(list == 3*rank + [2, 1, 0]), 'stream')
  title = ''
  call protect_all(3*(1 - rank))
  call rmastore_resume(code)
  call check(code == RMASTORE_OK .and. flag .and. title == 'eleven long', 'scalars')
  call check(all(nint(field%re) == rank .and. nint(field%im) == 2) .and. all(part == 3*(1 - rank) + [0, 1, 2]), 'arrays')
  if (rank > 0) call check(size(particles) == 500 .and. all(particles%id == [(i, i=1, 500)]), 'particles')
  call rmastore_regions_comm(comm)
  call MPI_Barrier(comm)
  call rmastore_settle(RMASTORE_OK, again, code)
  call check(code == RMASTORE_OK .and. .not. again, 'settle')
  call rmastore_end()
  call MPI_Finalize()

contains

  subroutine protect_all(offset)
    integer, intent(in) :: offset
    call rmastore_protect('particles', particles) ! not allocated on rank 0
    call rmastore_protect_static('field', field)
    call rmastore_protect_shared('title', title)
    call rmastore_protect('flag  ', flag)
    call rmastore_protect_part('part', part, int(offset, int64))
  end subroutine

  subroutine check(good, what)
    logical, intent(in) :: good
    character(*), intent(in) :: what
    if (.not. good) error stop what//': '//rmastore_message()
  end subroutine

end program
