package trace

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"io"
	"slices"
	"strings"
)

// A library is what matters to the tracer in one ELF file, be it a shared
// library or a program.
type library struct {
	probes     []probe
	entryPoint uint64 // as a file offset
	oddMarks   bool   // some phase marks are in a form that we cannot read
	segments   []elf.ProgHeader
	rDebug     uint64 // the dynamic loader's list of libraries, as linked

	hasMPI bool
	// untimed says why no probe can see this MPI's transfers complete, if so.
	untimed string
	// How to read its handles, with addresses as linked.
	handles jobProcess
}

var order = binary.LittleEndian

// readLibrary finds nothing in a file that is not 64-bit ELF.
func readLibrary(r io.ReaderAt) *library {
	lib := new(library)
	file, err := elf.NewFile(r)
	if err != nil || file.Class != elf.ELFCLASS64 {
		return lib
	}
	for _, segment := range file.Progs {
		if segment.Type == elf.PT_LOAD {
			lib.segments = append(lib.segments, segment.ProgHeader)
		}
	}
	lib.entryPoint = lib.fileOffset(file.Entry)
	lib.readMarks(file)

	symbols := definedSymbols(file)
	lib.rDebug = symbols["_r_debug"]
	if lib.hasMPI = symbols["PMPI_Get"] != 0; lib.hasMPI {
		lib.readHandles(r, file, symbols)
		lib.readExits(r, file, symbols)
	}
	for call, f := range functions {
		offset := lib.fileOffset(symbols[f.symbol])
		if offset == 0 || onlyTimes(f.hook) && !lib.hasMPI {
			continue
		}
		if file.Machine == elf.EM_X86_64 {
			offset += cheapestEntry(readAt(r, offset, 48))
		}
		if f.hook == jobHookHOOK_TRANSFER && lib.handles.Family == jobFamilyFAMILY_UNKNOWN {
			f.detail |= uint32(jobTransferTRANSFER_FOREIGN)
		}
		lib.probes = append(lib.probes, probe{offset: offset, hook: f.hook, call: uint32(call), detail: f.detail})
	}
	return lib
}

// definedSymbols includes the full table, where there is one, for the sake of
// programs with MPI linked in.
func definedSymbols(file *elf.File) map[string]uint64 {
	dynamic, _ := file.DynamicSymbols() // either table may be absent
	full, _ := file.Symbols()
	wanted := map[string]uint64{
		"ompi_mpi_byte": 0, "ompi_mpi_int16_t": 0, "ompi_mpi_double": 0, "ompi_group_t_class": 0, "ompi_request_empty": 0,
		"MPIR_Dup_fn": 0, "_r_debug": 0,
	}
	for _, f := range functions {
		wanted[f.symbol] = 0
	}
	for _, symbol := range slices.Concat(full, dynamic) {
		if _, ok := wanted[symbol.Name]; ok && symbol.Name != "" && symbol.Section != elf.SHN_UNDEF {
			wanted[symbol.Name] = symbol.Value
		}
	}
	return wanted
}

// readExits adds the probes that see calls end. If one function has none, no
// transfer is timed: a later call would get the credit for what that one completed.
func (lib *library) readExits(r io.ReaderAt, file *elf.File, symbols map[string]uint64) {
	if lib.handles.Family == jobFamilyFAMILY_UNKNOWN {
		lib.untimed = "it is neither Open MPI nor of MPICH's family"
		return
	}
	frames := lib.readFrameIndex(r, file)
	for _, f := range functions {
		if symbols[f.symbol] == 0 || !f.hasExit() {
			continue
		}
		exits := findExits(file.Machine, symbols[f.symbol], frames.around)
		if len(exits) == 0 {
			lib.untimed = "the end of " + f.symbol + " was not found"
		}
		for _, x := range exits {
			p := probe{offset: lib.fileOffset(x.address), hook: jobHookHOOK_EXIT, call: x.result, detail: x.detail}
			if !slices.Contains(lib.probes, p) {
				lib.probes = append(lib.probes, p)
			}
		}
	}
}

func (lib *library) readHandles(r io.ReaderAt, file *elf.File, symbols map[string]uint64) {
	h := &lib.handles
	if data := file.Section(".data"); data != nil && symbols["ompi_mpi_byte"] == 0 {
		contents, _ := data.Data() // without it, derived datatypes and targets are unknown
		h.DatatypePool, h.WindowPool = findPools(contents, data.Addr)
	}
	names, _ := file.DynString(elf.DT_SONAME) // a program has none
	switch {
	case len(names) == 1 && strings.HasPrefix(names[0], "libmpi_abi.") && h.DatatypePool != 0:
		h.Family = jobFamilyFAMILY_ABI
	case symbols["ompi_mpi_byte"] != 0:
		h.Family, h.SizeOffset = jobFamilyFAMILY_OPEN_MPI, lib.openMPISizeOffset(r, symbols)
		h.GroupClass, h.EmptyRequest = symbols["ompi_group_t_class"], symbols["ompi_request_empty"]
	case symbols["MPIR_Dup_fn"] != 0:
		h.Family = jobFamilyFAMILY_MPICH
	}
}

// fileOffset is 0 for an address that the file does not hold.
func (lib *library) fileOffset(address uint64) uint64 {
	for _, s := range lib.segments {
		if address != 0 && address >= s.Vaddr && address-s.Vaddr < s.Filesz {
			return address - s.Vaddr + s.Off
		}
	}
	return 0
}

// relocate turns an address as linked into one in the process that has m.
func (lib *library) relocate(address uint64, m mapping) uint64 {
	for _, s := range lib.segments {
		if address != 0 && s.Flags&elf.PF_X != 0 && m.offset < s.Off+s.Filesz {
			return address + (m.start - m.offset) - (s.Vaddr - s.Off)
		}
	}
	return 0
}

// readAt pads with zeros where the file ends.
func readAt(r io.ReaderAt, offset uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = r.ReadAt(b, int64(offset))
	return b
}

// openMPISizeOffset finds where a datatype keeps its size, which depends on the
// version and on --enable-debug, from three whose sizes are known.
func (lib *library) openMPISizeOffset(r io.ReaderAt, symbols map[string]uint64) uint32 {
	const searchBytes = 128
	datatype := func(name string) []byte { return readAt(r, lib.fileOffset(symbols[name]), searchBytes) }
	one, two, eight := datatype("ompi_mpi_byte"), datatype("ompi_mpi_int16_t"), datatype("ompi_mpi_double")
	for at := 8; at < searchBytes; at += 8 {
		if order.Uint64(one[at:]) == 1 && order.Uint64(two[at:]) == 2 && order.Uint64(eight[at:]) == 8 {
			return uint32(at)
		}
	}
	return 0
}

// findPools looks in MPICH's data for its allocators of datatypes and of windows,
// which have no symbols once stripped. As linked, each is at least 28 bytes of
// zeros, then the kind of object and their size; it returns the kind's address. A
// wrong guess does no harm, since the probe checks each object that it finds there.
func findPools(data []byte, address uint64) (datatypes, windows uint64) {
	const datatypeKind, windowKind = 3, 8
	var zeros [28]byte
	for at := len(zeros); at+8 <= len(data); at += 4 {
		kind, size := order.Uint32(data[at:]), order.Uint32(data[at+4:])
		if size < 128 || size > 1<<16 || size%8 != 0 || !bytes.Equal(data[at-len(zeros):at], zeros[:]) {
			continue
		}
		if kind == datatypeKind && datatypes == 0 {
			datatypes = address + uint64(at)
		} else if kind == windowKind && windows == 0 {
			windows = address + uint64(at)
		}
	}
	return datatypes, windows
}
