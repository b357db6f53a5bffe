! Part of rmastore.f90: regions.

  subroutine begin_integer(comm, options, ierror)
    integer, intent(in) :: comm
    type(rmastore_options), intent(in), optional :: options
    integer, intent(out), optional :: ierror
    type(rmastore_options) :: o
    character(kind=c_char), allocatable, target :: every(:), spill_dir(:)
    type(c_options) :: c
    if (present(options)) o = options
    allocate (every, source=transfer(c_text(o%every), [c_null_char]))
    allocate (spill_dir, source=transfer(c_text(o%spill_dir), [c_null_char]))
    c = c_options(c_sizeof(c), c_loc(every), o%mtbf_seconds, c_loc(spill_dir), o%spill_every_seconds, &
                  o%replicas, o%spares, o%flags, o%parity)
    call give(c_begin(int(comm, c_int), c), ierror)
  end subroutine

  subroutine begin_f08(comm, options, ierror)
    type(MPI_Comm), intent(in) :: comm
    type(rmastore_options), intent(in), optional :: options
    integer, intent(out), optional :: ierror
    call begin_integer(comm%MPI_VAL, options, ierror)
  end subroutine

  ! An allocatable that is not allocated is absent, and so an empty region.
  subroutine rmastore_protect_as(name, data, offset, flags, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, optional :: data(..)
    integer(c_int64_t), intent(in) :: offset
    integer, intent(in) :: flags
    integer, intent(out), optional :: ierror
    type(c_ptr) :: start
    integer(c_int64_t) :: width, count
    start = c_null_ptr
    width = 0
    count = 0
    if (present(data)) then
      width = c_element_bytes(data)
      count = size(data, kind=c_int64_t)
      if (count /= 0 .and. is_contiguous(data)) start = c_loc(data)
    end if
    call give(c_protect(c_text(name), start, count*width, offset*width, int(flags, c_int)), ierror)
  end subroutine

  subroutine rmastore_protect(name, data, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, optional :: data(..)
    integer, intent(out), optional :: ierror
    call rmastore_protect_as(name, data, 0_c_int64_t, 0, ierror)
  end subroutine

  subroutine rmastore_protect_shared(name, data, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, optional :: data(..)
    integer, intent(out), optional :: ierror
    call rmastore_protect_as(name, data, 0_c_int64_t, RMASTORE_SHARED, ierror)
  end subroutine

  subroutine rmastore_protect_static(name, data, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, optional :: data(..)
    integer, intent(out), optional :: ierror
    call rmastore_protect_as(name, data, 0_c_int64_t, RMASTORE_STATIC, ierror)
  end subroutine

  subroutine part_int64(name, data, offset, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, optional :: data(..)
    integer(c_int64_t), intent(in) :: offset
    integer, intent(out), optional :: ierror
    call rmastore_protect_as(name, data, offset, RMASTORE_PART, ierror)
  end subroutine

  subroutine part_int32(name, data, offset, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, optional :: data(..)
    integer(c_int32_t), intent(in) :: offset
    integer, intent(out), optional :: ierror
    call rmastore_protect_as(name, data, int(offset, c_int64_t), RMASTORE_PART, ierror)
  end subroutine

  subroutine rmastore_unprotect(name, ierror)
    character(*), intent(in) :: name
    integer, intent(out), optional :: ierror
    call give(c_unprotect(c_text(name)), ierror)
  end subroutine

  subroutine rmastore_step(ierror)
    integer, intent(out), optional :: ierror
    call give(c_step(), ierror)
  end subroutine

  subroutine rmastore_save(ierror)
    integer, intent(out), optional :: ierror
    call give(c_save(), ierror)
  end subroutine

  subroutine rmastore_resume(ierror)
    integer, intent(out), optional :: ierror
    call give(c_resume(), ierror)
  end subroutine

  subroutine rmastore_end(ierror)
    integer, intent(out), optional :: ierror
    call give(c_end(), ierror)
  end subroutine

  subroutine rmastore_leave(ierror)
    integer, intent(out), optional :: ierror
    call give(c_leave(), ierror)
  end subroutine

  logical function rmastore_due()
    rmastore_due = c_due() /= 0
  end function

  logical function rmastore_restarting()
    rmastore_restarting = c_restarting() /= 0
  end function

  ! otherwise defaults to 0.
  integer(c_int64_t) function rmastore_saved_size(name, otherwise)
    character(*), intent(in) :: name
    integer(c_int64_t), intent(in), optional :: otherwise
    rmastore_saved_size = 0
    if (present(otherwise)) rmastore_saved_size = otherwise
    rmastore_saved_size = c_saved_size(c_text(name), rmastore_saved_size)
  end function

  subroutine rmastore_warn()
    call c_warn()
  end subroutine

  subroutine rmastore_write(name, data, ierror)
    character(*), intent(in) :: name
    type(*), intent(in), target, contiguous :: data(..)
    integer, intent(out), optional :: ierror
    call give(c_write(c_text(name), c_loc(data), size(data, kind=c_int64_t)*c_element_bytes(data)), ierror)
  end subroutine

  subroutine rmastore_read(name, data, ierror)
    character(*), intent(in) :: name
    type(*), intent(inout), target, contiguous :: data(..)
    integer, intent(out), optional :: ierror
    call give(c_read(c_text(name), c_loc(data), size(data, kind=c_int64_t)*c_element_bytes(data)), ierror)
  end subroutine

  subroutine rmastore_settle(code, again, ierror)
    integer, intent(in) :: code
    logical, intent(out) :: again
    integer, intent(out), optional :: ierror
    integer(c_int) :: flag
    call give(c_settle(int(code, c_int), flag), ierror)
    again = flag /= 0
  end subroutine

  subroutine rmastore_regions_store(store, ierror)
    type(rmastore_t), intent(out) :: store
    integer, intent(out), optional :: ierror
    call give(c_regions_store(store%handle), ierror)
  end subroutine

  subroutine regions_comm_integer(comm, ierror)
    integer, intent(out) :: comm
    integer, intent(out), optional :: ierror
    type(rmastore_t) :: store
    integer :: code
    call rmastore_regions_store(store, code)
    call give_comm(store, comm, code)
    call give(int(code, c_int), ierror)
  end subroutine

  subroutine regions_comm_f08(comm, ierror)
    type(MPI_Comm), intent(out) :: comm
    integer, intent(out), optional :: ierror
    call regions_comm_integer(comm%MPI_VAL, ierror)
  end subroutine
