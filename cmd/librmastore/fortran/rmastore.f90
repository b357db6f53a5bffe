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
  public :: rmastore_get_redundancy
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

  type, bind(c), public :: rmastore_parity
    integer(c_int) :: k = 0, m = 0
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
    type(rmastore_parity) :: parity = rmastore_parity()
  end type

  type, public :: rmastore_options
    character(64) :: every = ''
    real(c_double) :: mtbf_seconds = 0
    character(4096) :: spill_dir = ''
    real(c_double) :: spill_every_seconds = 0
    integer :: replicas = 0
    integer :: spares = 0
    integer :: flags = 0
    type(rmastore_parity) :: parity = rmastore_parity()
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

  type, bind(c), public :: rmastore_redundancy
    integer(c_int64_t) :: struct_size = 0
    integer(c_int) :: replicas = 0
    type(rmastore_parity) :: parity = rmastore_parity()
    integer(c_int) :: domain_tolerance = 0
  end type

  type, bind(c), public :: rmastore_scrub_report
    integer(c_int64_t) :: checked = 0, mended = 0, corrupt = 0
  end type

  type, bind(c), public :: rmastore_stats
    integer(c_int64_t) :: struct_size = 0
    integer(c_int64_t) :: sent_bytes = 0, local_bytes = 0, remote_bytes = 0, disk_bytes = 0, repaired_bytes = 0
    integer(c_int64_t) :: get_calls = 0, get_bytes = 0, corrupt_reads = 0, memory_bytes = 0, windows = 0
    integer(c_int64_t) :: direct_bytes = 0
    integer(c_int64_t) :: rebuilt_bytes = 0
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

  include 'rmastore_blocks.inc'
  include 'rmastore_regions.inc'
  include 'rmastore_convert.inc'

end module
