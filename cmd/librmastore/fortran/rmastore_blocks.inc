! Part of rmastore.f90: the store of blocks, and errors.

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

  subroutine rmastore_get_redundancy(store, redundancy, ierror, version)
    type(rmastore_t), intent(in) :: store
    type(rmastore_redundancy), intent(out) :: redundancy
    integer, intent(out) :: ierror
    integer(c_int64_t), intent(in), optional :: version
    redundancy%struct_size = c_sizeof(redundancy)
    ierror = c_get_redundancy(store%handle, or_newest(version), redundancy)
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
