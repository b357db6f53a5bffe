! Part of rmastore.f90: rmastore.h as Fortran sees it.

  type, bind(c) :: c_config
    integer(c_int64_t) :: struct_size, block_size
    integer(c_int) :: replicas, keep
    integer(c_int64_t) :: range_bytes
    type(c_ptr) :: spill_dir
    integer(c_int) :: flags, spares
    type(c_ptr) :: domain
    real(c_double) :: link_gbps, timeout_seconds
    integer(c_int64_t) :: reserve_bytes
    type(c_ptr) :: resident, resident_dir
    type(rmastore_parity) :: parity
  end type

  type, bind(c) :: c_options
    integer(c_int64_t) :: struct_size
    type(c_ptr) :: every
    real(c_double) :: mtbf_seconds
    type(c_ptr) :: spill_dir
    real(c_double) :: spill_every_seconds
    integer(c_int) :: replicas, spares, flags
    type(rmastore_parity) :: parity
  end type

  type :: c_strings
    character(kind=c_char), allocatable :: spill_dir(:), domain(:), resident(:), resident_dir(:)
  end type

  ! A call that fails leaves it empty.
  type :: c_list
    type(c_ptr) :: start = c_null_ptr
    integer(c_int64_t) :: count = 0
  end type

  interface
    integer(c_int) function c_begin(comm, options) bind(c, name='rmastore_begin_fortran')
      import
      integer(c_int), value :: comm
      type(c_options), intent(in) :: options
    end function

    integer(c_int) function c_protect(name, data, bytes, offset, flags) bind(c, name='rmastore_protect_as')
      import
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), value :: data
      integer(c_int64_t), value :: bytes, offset
      integer(c_int), value :: flags
    end function

    integer(c_int64_t) function c_element_bytes(data) bind(c, name='rmastore_element_bytes_fortran')
      import
      type(*), intent(in) :: data(..)
    end function

    integer(c_int) function c_unprotect(name) bind(c, name='rmastore_unprotect')
      import
      character(kind=c_char), intent(in) :: name(*)
    end function

    integer(c_int) function c_step() bind(c, name='rmastore_step')
      import
    end function

    integer(c_int) function c_save() bind(c, name='rmastore_save')
      import
    end function

    integer(c_int) function c_resume() bind(c, name='rmastore_resume')
      import
    end function

    integer(c_int) function c_end() bind(c, name='rmastore_end')
      import
    end function

    integer(c_int) function c_leave() bind(c, name='rmastore_leave')
      import
    end function

    integer(c_int) function c_due() bind(c, name='rmastore_due')
      import
    end function

    integer(c_int) function c_restarting() bind(c, name='rmastore_restarting')
      import
    end function

    integer(c_int64_t) function c_saved_size(name, otherwise) bind(c, name='rmastore_saved_size')
      import
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int64_t), value :: otherwise
    end function

    subroutine c_warn() bind(c, name='rmastore_warn')
    end subroutine

    integer(c_int) function c_write(name, data, bytes) bind(c, name='rmastore_write')
      import
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), value :: data
      integer(c_int64_t), value :: bytes
    end function

    integer(c_int) function c_read(name, data, bytes) bind(c, name='rmastore_read')
      import
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), value :: data
      integer(c_int64_t), value :: bytes
    end function

    integer(c_int) function c_settle(code, again) bind(c, name='rmastore_settle')
      import
      integer(c_int), value :: code
      integer(c_int), intent(out) :: again
    end function

    integer(c_int) function c_regions_store(store) bind(c, name='rmastore_regions_store')
      import
      type(c_ptr), intent(out) :: store
    end function

    integer(c_int) function c_open(parent, config, store) bind(c, name='rmastore_open_fortran')
      import
      integer(c_int), value :: parent
      type(c_config), intent(in) :: config
      type(c_ptr), intent(out) :: store
    end function

    integer(c_int) function c_sibling(store, config, sibling) bind(c, name='rmastore_sibling')
      import
      type(c_ptr), value :: store
      type(c_config), intent(in) :: config
      type(c_ptr), intent(out) :: sibling
    end function

    integer(c_int) function c_comm(store, comm) bind(c, name='rmastore_comm_fortran')
      import
      type(c_ptr), value :: store
      integer(c_int), intent(inout) :: comm
    end function

    integer(c_int) function c_register_comm(store, comm) bind(c, name='rmastore_register_comm_fortran')
      import
      type(c_ptr), value :: store
      integer(c_int), value :: comm
    end function

    integer(c_int) function c_close(store) bind(c, name='rmastore_close')
      import
      type(c_ptr), value :: store
    end function

    integer(c_int) function c_finalize() bind(c, name='rmastore_finalize')
      import
    end function

    integer(c_int) function c_damaged() bind(c, name='rmastore_damaged')
      import
    end function

    integer(c_int) function c_submit(store, first, data, bytes, version) bind(c, name='rmastore_submit')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), value :: first, bytes
      type(*), intent(in) :: data(*)
      integer(c_int64_t), intent(out), optional :: version
    end function

    integer(c_int) function c_submit_runs(store, runs, count, version) bind(c, name='rmastore_submit_runs')
      import
      type(c_ptr), value :: store
      type(rmastore_run), intent(in) :: runs(*)
      integer(c_int64_t), value :: count
      integer(c_int64_t), intent(out), optional :: version
    end function

    integer(c_int) function c_start(store, runs, count) bind(c, name='rmastore_start')
      import
      type(c_ptr), value :: store
      type(rmastore_run), intent(in) :: runs(*)
      integer(c_int64_t), value :: count
    end function

    integer(c_int) function c_test(store, done) bind(c, name='rmastore_test')
      import
      type(c_ptr), value :: store
      integer(c_int), intent(inout) :: done
    end function

    integer(c_int) function c_wait(store, version) bind(c, name='rmastore_wait')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), intent(out), optional :: version
    end function

    integer(c_int) function c_load(store, version, ranges, count, buffer, bytes) bind(c, name='rmastore_load')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), value :: version, count, bytes
      type(rmastore_range), intent(in) :: ranges(*)
      type(*), intent(inout) :: buffer(*)
    end function

    integer(c_int) function c_sizes(store, version, ranges, count, sizes, capacity) bind(c, name='rmastore_sizes')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), value :: version, count, capacity
      type(rmastore_range), intent(in) :: ranges(*)
      integer(c_int64_t), intent(inout) :: sizes(*)
    end function

    integer(c_int) function c_progress() bind(c, name='rmastore_progress')
      import
    end function

    integer(c_int) function c_versions(store, start, count) bind(c, name='rmastore_versions')
      import
      type(c_ptr), value :: store
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    integer(c_int) function c_get_redundancy(store, version, redundancy) bind(c, name='rmastore_get_redundancy')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), value :: version
      type(rmastore_redundancy), intent(inout) :: redundancy
    end function

    integer(c_int) function c_owned(store, start, count) bind(c, name='rmastore_owned')
      import
      type(c_ptr), value :: store
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    integer(c_int) function c_detects_deaths() bind(c, name='rmastore_detects_deaths')
      import
    end function

    integer(c_int) function c_agree(store, code) bind(c, name='rmastore_agree')
      import
      type(c_ptr), value :: store
      integer(c_int), value :: code
    end function

    integer(c_int) function c_recover(store, lost, count, comm) bind(c, name='rmastore_recover')
      import
      type(c_ptr), value :: store, comm
      integer(c_int), intent(in) :: lost(*)
      integer(c_int64_t), value :: count
    end function

    integer(c_int) function c_await(store, comm) bind(c, name='rmastore_await')
      import
      type(c_ptr), value :: store, comm
    end function

    integer(c_int) function c_share(store, start, count) bind(c, name='rmastore_share')
      import
      type(c_ptr), value :: store
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    integer(c_int) function c_lost_ranks(store, start, count) bind(c, name='rmastore_lost_ranks')
      import
      type(c_ptr), value :: store
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    integer(c_int) function c_promoted_ranks(store, start, count) bind(c, name='rmastore_promoted_ranks')
      import
      type(c_ptr), value :: store
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    integer(c_int) function c_repair(store) bind(c, name='rmastore_repair')
      import
      type(c_ptr), value :: store
    end function

    integer(c_int) function c_scrub(store, report) bind(c, name='rmastore_scrub')
      import
      type(c_ptr), value :: store
      type(rmastore_scrub_report), intent(inout), optional :: report
    end function

    integer(c_int) function c_spill(store, version) bind(c, name='rmastore_spill')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), value :: version
    end function

    integer(c_int) function c_flush(store) bind(c, name='rmastore_flush')
      import
      type(c_ptr), value :: store
    end function

    integer(c_int) function c_restore(store, version, skipped) bind(c, name='rmastore_restore')
      import
      type(c_ptr), value :: store
      integer(c_int64_t), intent(out), optional :: version
      type(c_ptr), intent(inout) :: skipped
    end function

    integer(c_int) function c_get_stats(store, stats) bind(c, name='rmastore_get_stats')
      import
      type(c_ptr), value :: store
      type(rmastore_stats), intent(inout) :: stats
    end function

    integer(c_int) function c_lost_blocks(start, count) bind(c, name='rmastore_lost_blocks')
      import
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    integer(c_int) function c_corrupt_blocks(start, count) bind(c, name='rmastore_corrupt_blocks')
      import
      type(c_ptr), intent(inout) :: start
      integer(c_int64_t), intent(inout) :: count
    end function

    type(c_ptr) function c_library_version() bind(c, name='rmastore_library_version')
      import
    end function

    type(c_ptr) function c_message() bind(c, name='rmastore_message')
      import
    end function

    type(c_ptr) function c_strerror(code) bind(c, name='rmastore_strerror')
      import
      integer(c_int), value :: code
    end function

    integer(c_size_t) function c_strlen(text) bind(c, name='strlen')
      import
      type(c_ptr), value :: text
    end function
  end interface
