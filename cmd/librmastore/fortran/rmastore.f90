! The Fortran interface of rmastore. Each routine is the function of the same
! name in rmastore.h, which documents it, with these differences:
!
!  * The error code is the argument ierror. Optional arguments follow it.
!  * Communicators are integers (use mpi) or type(MPI_Comm) (use mpi_f08).
!  * Lists are arrays; those that come back are allocated for the caller.
!  * A region is a scalar or a contiguous array with the TARGET attribute, and
!    has no argument for its size. The offset of a part counts elements. For
!    regions ierror is optional and last, and rmastore_begin takes the options.
!
! Block ids count from 0. They, versions and sizes are integer(int64).
! SPDX-License-Identifier: Apache-2.0
module rmastore
  use, intrinsic :: iso_c_binding
  use mpi_f08, only: MPI_Comm
  implicit none
  private

  public :: rmastore_begin, rmastore_protect, rmastore_protect_shared, rmastore_protect_part, rmastore_protect_static
  public :: rmastore_protect_as, rmastore_unprotect, rmastore_step, rmastore_end, rmastore_leave
  public :: rmastore_restarting, rmastore_saved_size, rmastore_resume, rmastore_save, rmastore_due, rmastore_warn
  public :: rmastore_write, rmastore_read, rmastore_regions_comm, rmastore_regions_store, rmastore_settle
  public :: rmastore_open, rmastore_sibling, rmastore_comm, rmastore_close, rmastore_finalize, rmastore_damaged
  public :: rmastore_register_comm
  public :: rmastore_submit, rmastore_submit_runs, rmastore_start, rmastore_test, rmastore_wait
  public :: rmastore_load, rmastore_sizes, rmastore_progress, rmastore_versions, rmastore_owned
  public :: rmastore_detects_deaths, rmastore_agree, rmastore_recover, rmastore_await, rmastore_share
  public :: rmastore_lost_ranks, rmastore_promoted_ranks, rmastore_repair, rmastore_scrub
  public :: rmastore_spill, rmastore_flush, rmastore_restore, rmastore_get_stats, rmastore_library_version
  public :: rmastore_strerror, rmastore_message, rmastore_lost_blocks, rmastore_corrupt_blocks

  integer, parameter, public :: RMASTORE_OK = 0
  integer, parameter, public :: RMASTORE_ERR_RANK_FAILED = 1
  integer, parameter, public :: RMASTORE_ERR_LOST = 2
  integer, parameter, public :: RMASTORE_ERR_INVALID = 3
  integer, parameter, public :: RMASTORE_ERR_HANDLE = 4
  integer, parameter, public :: RMASTORE_ERR_NO_VERSION = 5
  integer, parameter, public :: RMASTORE_ERR_VERSION_GONE = 6
  integer, parameter, public :: RMASTORE_ERR_OUT_OF_RANGE = 7
  integer, parameter, public :: RMASTORE_ERR_SHORT_BUFFER = 8
  integer, parameter, public :: RMASTORE_ERR_NO_MEMORY = 9
  integer, parameter, public :: RMASTORE_ERR_DISK = 10
  integer, parameter, public :: RMASTORE_ERR_RELEASED = 11
  integer, parameter, public :: RMASTORE_ERR_THREAD = 12
  integer, parameter, public :: RMASTORE_ERR_MPI = 13
  integer, parameter, public :: RMASTORE_ERR_OTHER = 14
  integer, parameter, public :: RMASTORE_ERR_STOPPED = 15
  integer, parameter, public :: RMASTORE_ERR_MISMATCH = 16

  integer, parameter, public :: RMASTORE_EXIT_STOPPED = 75

  integer, parameter, public :: RMASTORE_SHARED = 1
  integer, parameter, public :: RMASTORE_PART = 2
  integer, parameter, public :: RMASTORE_STATIC = 4

  integer, parameter, public :: RMASTORE_RETURN_ERRORS = 1
  integer, parameter, public :: RMASTORE_NO_SIGNALS = 2

  integer, parameter, public :: RMASTORE_PLAIN_PLACEMENT = 1
  integer, parameter, public :: RMASTORE_NO_CHECKSUMS = 2
  integer, parameter, public :: RMASTORE_DETECT_CHANGES = 4
  integer, parameter, public :: RMASTORE_BACKGROUND_PROGRESS = 8

  integer, parameter, public :: RMASTORE_SHORT_LAST = 1
  integer, parameter, public :: RMASTORE_ONLY_CHANGED = 2

  integer(c_int64_t), parameter, public :: RMASTORE_VARIABLE_SIZE = -1
  integer(c_int64_t), parameter, public :: RMASTORE_NEWEST = 0

  type, public :: rmastore_t
    type(c_ptr), private :: handle = c_null_ptr
  end type

  ! Blank strings select the default.
  type, public :: rmastore_config
    integer(c_int64_t) :: block_size = 0
    integer :: replicas = 0
    integer :: keep = 0
    integer(c_int64_t) :: range_bytes = 0
    character(4096) :: spill_dir = ''
    integer :: flags = 0
    integer :: spares = 0
    character(256) :: domain = ''
    real(c_double) :: link_gbps = 0
    real(c_double) :: timeout_seconds = 0
    integer(c_int64_t) :: reserve_bytes = 0
    character(256) :: resident = ''
    character(4096) :: resident_dir = ''
  end type

  type, public :: rmastore_options
    character(64) :: every = ''
    real(c_double) :: mtbf_seconds = 0
    character(4096) :: spill_dir = ''
    real(c_double) :: spill_every_seconds = 0
    integer :: replicas = 0
    integer :: spares = 0
    integer :: flags = 0
  end type

  type, bind(c), public :: rmastore_range
    integer(c_int64_t) :: first = 0
    integer(c_int64_t) :: count = 0
  end type

  ! Point data, sizes and changed at contiguous TARGET arrays with c_loc.
  type, bind(c), public :: rmastore_run
    integer(c_int64_t) :: first = 0
    type(c_ptr) :: data = c_null_ptr
    integer(c_int64_t) :: bytes = 0
    type(c_ptr) :: sizes = c_null_ptr
    integer(c_int64_t) :: size_count = 0
    type(c_ptr) :: changed = c_null_ptr
    integer(c_int64_t) :: changed_count = 0
    integer(c_int) :: flags = 0
  end type

  type, bind(c), public :: rmastore_version
    integer(c_int64_t) :: number, blocks, bytes
    integer(c_int) :: replicas, domains
  end type

  type, bind(c), public :: rmastore_scrub_report
    integer(c_int64_t) :: checked = 0, mended = 0, corrupt = 0
  end type

  type, bind(c), public :: rmastore_stats
    integer(c_int64_t) :: struct_size = 0
    integer(c_int64_t) :: sent_bytes = 0, local_bytes = 0, remote_bytes = 0, disk_bytes = 0, repaired_bytes = 0
    integer(c_int64_t) :: get_calls = 0, get_bytes = 0, corrupt_reads = 0, memory_bytes = 0, windows = 0
    integer(c_int64_t) :: direct_bytes = 0
  end type

  interface rmastore_begin
    module procedure begin_integer, begin_f08
  end interface

  interface rmastore_protect_part
    module procedure part_int32, part_int64
  end interface

  interface rmastore_regions_comm
    module procedure regions_comm_integer, regions_comm_f08
  end interface

  interface rmastore_open
    module procedure open_integer, open_f08
  end interface

  interface rmastore_comm
    module procedure comm_integer, comm_f08
  end interface

  interface rmastore_register_comm
    module procedure register_integer, register_f08
  end interface

  interface rmastore_recover
    module procedure recover_integer, recover_f08
  end interface

  interface rmastore_await
    module procedure await_integer, await_f08
  end interface

  include 'rmastore_c.inc'

contains

  subroutine open_integer(parent, config, store, comm, ierror)
    integer, intent(in) :: parent
    type(rmastore_config), intent(in) :: config
    type(rmastore_t), intent(out) :: store
    integer, intent(out) :: comm, ierror
    type(c_strings), target :: strings
    ierror = c_open(int(parent, c_int), to_c(config, strings), store%handle)
    call give_comm(store, comm, ierror)
  end subroutine

  subroutine open_f08(parent, config, store, comm, ierror)
    type(MPI_Comm), intent(in) :: parent
    type(rmastore_config), intent(in) :: config
    type(rmastore_t), intent(out) :: store
    type(MPI_Comm), intent(out) :: comm
    integer, intent(out) :: ierror
    call open_integer(parent%MPI_VAL, config, store, comm%MPI_VAL, ierror)
  end subroutine

  subroutine rmastore_sibling(store, config, sibling, ierror)
    type(rmastore_t), intent(in) :: store
    type(rmastore_config), intent(in) :: config
    type(rmastore_t), intent(out) :: sibling
    integer, intent(out) :: ierror
    type(c_strings), target :: strings
    ierror = c_sibling(store%handle, to_c(config, strings), sibling%handle)
  end subroutine

  subroutine comm_integer(store, comm, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: comm, ierror
    ierror = RMASTORE_OK
    call give_comm(store, comm, ierror)
  end subroutine

  subroutine comm_f08(store, comm, ierror)
    type(rmastore_t), intent(in) :: store
    type(MPI_Comm), intent(out) :: comm
    integer, intent(out) :: ierror
    call comm_integer(store, comm%MPI_VAL, ierror)
  end subroutine

  subroutine register_integer(store, comm, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(in) :: comm
    integer, intent(out) :: ierror
    ierror = c_register_comm(store%handle, int(comm, c_int))
  end subroutine

  subroutine register_f08(store, comm, ierror)
    type(rmastore_t), intent(in) :: store
    type(MPI_Comm), intent(in) :: comm
    integer, intent(out) :: ierror
    call register_integer(store, comm%MPI_VAL, ierror)
  end subroutine

  subroutine rmastore_close(store, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    ierror = c_close(store%handle)
  end subroutine

  subroutine rmastore_finalize(ierror)
    integer, intent(out) :: ierror
    ierror = c_finalize()
  end subroutine

  logical function rmastore_damaged()
    rmastore_damaged = c_damaged() /= 0
  end function

  subroutine rmastore_submit(store, first, data, bytes, ierror, version)
    type(rmastore_t), intent(in) :: store
    integer(c_int64_t), intent(in) :: first, bytes
    type(*), intent(in) :: data(*)
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(out), optional :: version
    ierror = c_submit(store%handle, first, data, bytes, version)
  end subroutine

  subroutine rmastore_submit_runs(store, runs, ierror, version)
    type(rmastore_t), intent(in) :: store
    type(rmastore_run), intent(in) :: runs(:)
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(out), optional :: version
    ierror = c_submit_runs(store%handle, runs, size(runs, kind=c_int64_t), version)
  end subroutine

  subroutine rmastore_start(store, runs, ierror)
    type(rmastore_t), intent(in) :: store
    type(rmastore_run), intent(in) :: runs(:)
    integer, intent(out) :: ierror
    ierror = c_start(store%handle, runs, size(runs, kind=c_int64_t))
  end subroutine

  subroutine rmastore_test(store, done, ierror)
    type(rmastore_t), intent(in) :: store
    logical, intent(out) :: done
    integer, intent(out) :: ierror
    integer(c_int) :: flag
    flag = 0
    ierror = c_test(store%handle, flag)
    done = flag /= 0
  end subroutine

  subroutine rmastore_wait(store, ierror, version)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(out), optional :: version
    ierror = c_wait(store%handle, version)
  end subroutine

  subroutine rmastore_load(store, ranges, buffer, buffer_bytes, ierror, version)
    type(rmastore_t), intent(in) :: store
    type(rmastore_range), intent(in) :: ranges(:)
    type(*), intent(inout) :: buffer(*)
    integer(c_int64_t), intent(in) :: buffer_bytes
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(in), optional :: version
    ierror = c_load(store%handle, or_newest(version), ranges, size(ranges, kind=c_int64_t), buffer, buffer_bytes)
  end subroutine

  subroutine rmastore_sizes(store, ranges, sizes, ierror, version)
    type(rmastore_t), intent(in) :: store
    type(rmastore_range), intent(in) :: ranges(:)
    integer(c_int64_t), intent(inout) :: sizes(:)
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(in), optional :: version
    ierror = c_sizes(store%handle, or_newest(version), ranges, size(ranges, kind=c_int64_t), &
                     sizes, size(sizes, kind=c_int64_t))
  end subroutine

  subroutine rmastore_progress(ierror)
    integer, intent(out) :: ierror
    ierror = c_progress()
  end subroutine

  subroutine rmastore_versions(store, versions, ierror)
    type(rmastore_t), intent(in) :: store
    type(rmastore_version), allocatable, intent(out) :: versions(:)
    integer, intent(out) :: ierror
    type(rmastore_version), pointer :: lent(:)
    type(c_list) :: list
    ierror = c_versions(store%handle, list%start, list%count)
    allocate (versions(list%count))
    if (list%count == 0) return
    call c_f_pointer(list%start, lent, [list%count])
    versions(:) = lent
  end subroutine

  subroutine rmastore_owned(store, ranges, ierror)
    type(rmastore_t), intent(in) :: store
    type(rmastore_range), allocatable, intent(out) :: ranges(:)
    integer, intent(out) :: ierror
    type(c_list) :: list
    ierror = c_owned(store%handle, list%start, list%count)
    call copy_ranges(list, ranges)
  end subroutine

  logical function rmastore_detects_deaths()
    rmastore_detects_deaths = c_detects_deaths() /= 0
  end function

  subroutine rmastore_agree(store, code, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(in) :: code
    integer, intent(out) :: ierror
    ierror = c_agree(store%handle, int(code, c_int))
  end subroutine

  subroutine recover_integer(store, comm, ierror, lost)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: comm, ierror
    integer, intent(in), optional :: lost(:)
    if (present(lost)) then
      ierror = c_recover(store%handle, int(lost, c_int), size(lost, kind=c_int64_t), c_null_ptr)
    else
      ierror = c_recover(store%handle, [integer(c_int) ::], 0_c_int64_t, c_null_ptr)
    end if
    call give_comm(store, comm, ierror)
  end subroutine

  subroutine recover_f08(store, comm, ierror, lost)
    type(rmastore_t), intent(in) :: store
    type(MPI_Comm), intent(out) :: comm
    integer, intent(out) :: ierror
    integer, intent(in), optional :: lost(:)
    call recover_integer(store, comm%MPI_VAL, ierror, lost)
  end subroutine

  subroutine await_integer(store, comm, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: comm, ierror
    ierror = c_await(store%handle, c_null_ptr)
    call give_comm(store, comm, ierror)
  end subroutine

  subroutine await_f08(store, comm, ierror)
    type(rmastore_t), intent(in) :: store
    type(MPI_Comm), intent(out) :: comm
    integer, intent(out) :: ierror
    call await_integer(store, comm%MPI_VAL, ierror)
  end subroutine

  subroutine rmastore_share(store, ranges, ierror)
    type(rmastore_t), intent(in) :: store
    type(rmastore_range), allocatable, intent(out) :: ranges(:)
    integer, intent(out) :: ierror
    type(c_list) :: list
    ierror = c_share(store%handle, list%start, list%count)
    call copy_ranges(list, ranges)
  end subroutine

  subroutine rmastore_lost_ranks(store, ranks, ierror)
    type(rmastore_t), intent(in) :: store
    integer, allocatable, intent(out) :: ranks(:)
    integer, intent(out) :: ierror
    type(c_list) :: list
    ierror = c_lost_ranks(store%handle, list%start, list%count)
    call copy_ranks(list, ranks)
  end subroutine

  subroutine rmastore_promoted_ranks(store, ranks, ierror)
    type(rmastore_t), intent(in) :: store
    integer, allocatable, intent(out) :: ranks(:)
    integer, intent(out) :: ierror
    type(c_list) :: list
    ierror = c_promoted_ranks(store%handle, list%start, list%count)
    call copy_ranks(list, ranks)
  end subroutine

  subroutine rmastore_repair(store, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    ierror = c_repair(store%handle)
  end subroutine

  subroutine rmastore_scrub(store, ierror, report)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    type(rmastore_scrub_report), intent(out), optional :: report
    ierror = c_scrub(store%handle, report)
  end subroutine

  subroutine rmastore_spill(store, ierror, version)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(in), optional :: version
    ierror = c_spill(store%handle, or_newest(version))
  end subroutine

  subroutine rmastore_flush(store, ierror)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    ierror = c_flush(store%handle)
  end subroutine

  subroutine rmastore_restore(store, ierror, version, skipped)
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(out), optional :: version
    character(:), allocatable, intent(out), optional :: skipped
    type(c_ptr) :: text
    text = c_null_ptr
    ierror = c_restore(store%handle, version, text)
    if (present(skipped)) call copy_text(text, skipped)
  end subroutine

  subroutine rmastore_get_stats(store, stats, ierror)
    type(rmastore_t), intent(in) :: store
    type(rmastore_stats), intent(out) :: stats
    integer, intent(out) :: ierror
    stats%struct_size = c_sizeof(stats)
    ierror = c_get_stats(store%handle, stats)
  end subroutine

  function rmastore_library_version() result(text)
    character(:), allocatable :: text
    call copy_text(c_library_version(), text)
  end function

  function rmastore_strerror(code) result(text)
    integer, intent(in) :: code
    character(:), allocatable :: text
    call copy_text(c_strerror(int(code, c_int)), text)
  end function

  function rmastore_message() result(text)
    character(:), allocatable :: text
    call copy_text(c_message(), text)
  end function

  subroutine rmastore_lost_blocks(ranges, ierror)
    type(rmastore_range), allocatable, intent(out) :: ranges(:)
    integer, intent(out) :: ierror
    type(c_list) :: list
    ierror = c_lost_blocks(list%start, list%count)
    call copy_ranges(list, ranges)
  end subroutine

  subroutine rmastore_corrupt_blocks(ranges, ierror)
    type(rmastore_range), allocatable, intent(out) :: ranges(:)
    integer, intent(out) :: ierror
    type(c_list) :: list
    ierror = c_corrupt_blocks(list%start, list%count)
    call copy_ranges(list, ranges)
  end subroutine

  include 'rmastore_regions.inc'
  include 'rmastore_convert.inc'

end module
