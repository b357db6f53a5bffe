! Part of rmastore.f90: conversions between Fortran's values and C's.

  ! The result points into strings.
  function to_c(config, strings) result(c)
    type(rmastore_config), intent(in) :: config
    type(c_strings), intent(out), target :: strings
    type(c_config) :: c
    strings%spill_dir = transfer(trim(config%spill_dir)//c_null_char, [c_null_char])
    strings%domain = transfer(trim(config%domain)//c_null_char, [c_null_char])
    c = c_config(c_sizeof(c), config%block_size, config%replicas, config%keep, config%range_bytes, &
                 c_loc(strings%spill_dir), config%flags, config%spares, c_loc(strings%domain), &
                 config%link_gbps, config%timeout_seconds, config%reserve_bytes, c_null_ptr, c_null_ptr, config%parity)
    ! These stay null unless they are set, so that a library from before them accepts the rest.
    strings%resident = transfer(trim(config%resident)//c_null_char, [c_null_char])
    strings%resident_dir = transfer(trim(config%resident_dir)//c_null_char, [c_null_char])
    if (config%resident /= '') c%resident = c_loc(strings%resident)
    if (config%resident_dir /= '') c%resident_dir = c_loc(strings%resident_dir)
  end function

  ! Gives the store's communicator, or MPI_COMM_NULL if ierror is an error already.
  subroutine give_comm(store, comm, ierror)
    use mpi_f08, only: MPI_COMM_NULL
    type(rmastore_t), intent(in) :: store
    integer, intent(out) :: comm
    integer, intent(inout) :: ierror
    integer(c_int) :: handle
    handle = MPI_COMM_NULL%MPI_VAL
    if (ierror == RMASTORE_OK) ierror = c_comm(store%handle, handle)
    comm = handle
  end subroutine

  subroutine give(code, ierror)
    integer(c_int), intent(in) :: code
    integer, intent(out), optional :: ierror
    if (present(ierror)) ierror = code
  end subroutine

  pure function c_text(text)
    character(*), intent(in) :: text
    character(len_trim(text) + 1, kind=c_char) :: c_text
    c_text = trim(text)//c_null_char
  end function

  integer(c_int64_t) function or_newest(version)
    integer(c_int64_t), intent(in), optional :: version
    or_newest = RMASTORE_NEWEST
    if (present(version)) or_newest = version
  end function

  subroutine copy_ranges(list, ranges)
    type(c_list), intent(in) :: list
    type(rmastore_range), allocatable, intent(out) :: ranges(:)
    type(rmastore_range), pointer :: lent(:)
    allocate (ranges(list%count))
    if (list%count == 0) return
    call c_f_pointer(list%start, lent, [list%count])
    ranges(:) = lent
  end subroutine

  subroutine copy_ranks(list, ranks)
    type(c_list), intent(in) :: list
    integer, allocatable, intent(out) :: ranks(:)
    integer(c_int), pointer :: lent(:)
    allocate (ranks(list%count))
    if (list%count == 0) return
    call c_f_pointer(list%start, lent, [list%count])
    ranks(:) = lent
  end subroutine

  subroutine copy_text(start, text)
    type(c_ptr), intent(in) :: start
    character(:), allocatable, intent(out) :: text
    character(kind=c_char), pointer :: lent(:)
    text = ''
    if (.not. c_associated(start)) return
    call c_f_pointer(start, lent, [c_strlen(start)])
    text = repeat(' ', size(lent))
    if (size(lent) > 0) text = transfer(lent, text)
  end subroutine
