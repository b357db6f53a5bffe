! Every routine of the module, with the integer handles of "use mpi", on three
! workers and a spare. Usage: module DIR
program module_test
  use, intrinsic :: iso_c_binding, only: c_loc
  use, intrinsic :: iso_fortran_env, only: error_unit, int64
  use mpi
  use rmastore
  implicit none

  integer(int64), parameter :: n = 1000
  type(rmastore_config) :: config
  type(rmastore_t) :: store, text, striped, never_opened
  type(rmastore_range), allocatable :: ranges(:)
  integer(int64), target :: values(n)
  integer(int64) :: got(3*n), number, i
  integer :: rank, comm, derived, ierror
  integer, allocatable :: list(:)

  call MPI_Init(ierror)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, ierror)
  call need(rmastore_library_version() == 'under-test' .and. rmastore_message() == '', 'texts')
  call rmastore_repair(never_opened, ierror)
  call need(ierror == RMASTORE_ERR_HANDLE .and. rmastore_strerror(ierror) == 'not an open store', 'bad handle')
  call rmastore_open(MPI_COMM_WORLD, rmastore_config(block_size=8, replicas=9), store, comm, ierror)
  call need(ierror == RMASTORE_ERR_INVALID .and. index(rmastore_message(), '9 replicas') > 0, 'bad replicas')
  call need(comm == MPI_COMM_NULL, 'no communicator')

  config = rmastore_config(block_size=8, replicas=2, keep=2, spares=1, timeout_seconds=20)
  call get_command_argument(1, config%spill_dir)
  write (config%domain, '(a, i0)') 'rack', rank
  call rmastore_open(MPI_COMM_WORLD, config, store, comm, ierror)
  call ok(comm == MPI_COMM_NULL .eqv. rank == 3, 'open')
  call rmastore_sibling(store, rmastore_config(block_size=RMASTORE_VARIABLE_SIZE, replicas=1), text, ierror)
  call ok(.true., 'sibling')
  call rmastore_sibling(store, rmastore_config(block_size=8, parity=rmastore_parity(2, 1)), striped, ierror)
  call ok(.true., 'parity')

  if (rank == 3) then
    call rmastore_await(store, comm, ierror)
  else
    call before_loss()
    call MPI_Comm_dup(comm, derived, ierror)
    call rmastore_register_comm(store, derived, ierror)
    call ok(.true., 'register')
    call rmastore_agree(store, RMASTORE_OK, ierror)
    if (all([rank == 0, rmastore_detects_deaths()])) then ! only the others' recovery can end this
      call MPI_Recv(number, 1, MPI_INTEGER8, 2, 0, derived, MPI_STATUS_IGNORE, ierror)
      call need(ierror /= MPI_SUCCESS, 'revocation')
    end if
    call rmastore_recover(store, comm, ierror, lost=[1])
  end if
  if (rank == 1) then
    call need(ierror == RMASTORE_ERR_RELEASED, 'released')
  else
    call ok(rmastore_damaged(), 'recover')
    call after_loss()
  end if
  call rmastore_close(store, ierror)
  call ok(.true., 'close')
  if (rank == 0) call restore()
  call rmastore_finalize(ierror)
  call ok(.true., 'finalize')

contains

  subroutine need(condition, what)
    logical, intent(in) :: condition
    character(*), intent(in) :: what
    if (condition) return
    write (error_unit, '(3a)') what, ' is wrong; last error: ', rmastore_message()
    error stop 1
  end subroutine

  subroutine ok(condition, what)
    logical, intent(in) :: condition
    character(*), intent(in) :: what
    call need(ierror == RMASTORE_OK .and. condition, what)
  end subroutine

  subroutine before_loss()
    type(rmastore_version), allocatable :: versions(:)
    type(rmastore_scrub_report) :: report
    type(rmastore_redundancy) :: redundancy
    type(rmastore_range), target :: changed(1)
    integer(int64), target :: lengths(2)
    integer(int64) :: sizes(2)
    logical :: done
    values = [(rank*n + i, i=0, n - 1)]
    call rmastore_submit(store, rank*n, values, 8*n, ierror, number)
    call ok(number == 1, 'submit')
    call rmastore_submit(striped, rank*n, values, 8*n, ierror)
    call rmastore_get_redundancy(striped, redundancy, ierror)
    call ok(redundancy%parity%k == 2 .and. redundancy%parity%m == 1 .and. redundancy%domain_tolerance == 1, 'redundancy')
    values(1) = -1
    changed = rmastore_range(rank*n, 1)
    call rmastore_start(store, [rmastore_run(rank*n, c_loc(values), 8*n, changed=c_loc(changed), changed_count=1, &
                                             flags=RMASTORE_ONLY_CHANGED)], ierror)
    done = .false.
    do while (.not. done .and. ierror == RMASTORE_OK)
      call rmastore_test(store, done, ierror)
    end do
    call rmastore_wait(store, ierror, number)
    call ok(number == 2, 'wait')
    call rmastore_versions(store, versions, ierror)
    call ok(all(versions%number == [1, 2]) .and. all(versions%bytes == 24*n) .and. all(versions%domains == 2), 'versions')
    call rmastore_load(store, [rmastore_range(n, 2)], got, 16_int64, ierror)
    call ok(all(got(:2) == [-1_int64, n + 1]), 'load')

    lengths = [int(rank, int64), 8*n - rank]
    call rmastore_submit_runs(text, [rmastore_run(2*rank, c_loc(values), 8*n, c_loc(lengths), 2)], ierror)
    call rmastore_sizes(text, [rmastore_range(4, 2)], sizes, ierror)
    call ok(all(sizes == [2_int64, 8*n - 2]), 'sizes')
    call rmastore_scrub(store, ierror, report)
    call ok(report%checked > 0 .and. report%corrupt == 0, 'scrub')
    call rmastore_agree(store, merge(RMASTORE_ERR_DISK, RMASTORE_OK, rank == 2), ierror)
    call need(ierror == RMASTORE_ERR_OTHER, 'agree')
    call rmastore_progress(ierror)
    call ok(.true., 'progress')
    call rmastore_spill(store, ierror, version=1_int64)
    call rmastore_flush(store, ierror)
    call ok(.true., 'flush')
  end subroutine

  subroutine after_loss()
    type(rmastore_stats) :: stats
    integer :: again, place
    call rmastore_comm(store, again, ierror)
    call MPI_Comm_rank(comm, place, ierror)
    call ok(again == comm .and. place == merge(1, rank, rank == 3), 'communicator')
    call rmastore_lost_ranks(store, list, ierror)
    call ok(size(list) == 1 .and. all(list == 1), 'lost ranks')
    call rmastore_promoted_ranks(store, list, ierror)
    call ok(size(list) == 1 .and. all(list == 3), 'promoted ranks')
    call rmastore_share(store, ranges, ierror)
    call ok(sum(ranges%count) == merge(n, 0_int64, rank == 3), 'share')
    call rmastore_owned(store, ranges, ierror)
    call rmastore_load(store, ranges, got, 8*n, ierror, version=1_int64)
    call ok(all(got(:n) == [(place*n + i, i=0, n - 1)]), 'owned')

    call rmastore_load(striped, [rmastore_range(0, 3*n)], got, 24*n, ierror)
    call ok(all(got == [(i, i=0, 3*n - 1)]), 'rebuilt data')
    call rmastore_get_stats(store, stats, ierror)
    call ok(stats%rebuilt_bytes > 0, 'rebuilt bytes')

    call rmastore_load(text, [rmastore_range(0, 6)], got, 24*n, ierror)
    call need(ierror == RMASTORE_ERR_LOST, 'loss')
    call rmastore_lost_blocks(ranges, ierror)
    call ok(size(ranges) > 0 .and. all(ranges%first + ranges%count <= 6), 'lost blocks')
    call rmastore_corrupt_blocks(ranges, ierror)
    call ok(size(ranges) == 0, 'corrupt blocks')
    call rmastore_repair(store, ierror)
    call ok(.true., 'repair')
    call rmastore_get_stats(store, stats, ierror)
    call ok(stats%remote_bytes > 0 .and. (rank /= 3 .or. stats%repaired_bytes > 0), 'stats')
  end subroutine

  subroutine restore()
    character(:), allocatable :: skipped
    call rmastore_open(MPI_COMM_SELF, rmastore_config(block_size=8, spill_dir=config%spill_dir), store, comm, ierror)
    call rmastore_restore(store, ierror, number, skipped)
    call ok(number == 1 .and. len(skipped) == 0, 'restore')
    call rmastore_load(store, [rmastore_range(0, 3*n)], got, 24*n, ierror)
    call ok(all(got == [(i, i=0, 3*n - 1)]), 'restored data')
    call rmastore_close(store, ierror)
  end subroutine

end program
