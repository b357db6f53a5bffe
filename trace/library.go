package trace

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"io"
	"slices"
)

// A library is what matters to the tracer in one ELF file, be it a shared
// library or a program.
type library struct {
	entries    []probe
	entryPoint uint64 // as a file offset
	oddMarks   bool   // some phase marks are in a form that we cannot read
	segments   []elf.ProgHeader

	// How to read MPI's handles, as struct process of bpf/handles.h has it, but
	// with addresses as linked.
	hasMPI                   bool
	sizeOffset               uint32
	groupClass, datatypePool uint64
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
	for call, f := range functions {
		offset := lib.fileOffset(symbols[f.symbol])
		if offset == 0 {
			continue
		}
		if file.Machine == elf.EM_X86_64 {
			offset += cheapestEntry(readAt(r, offset, 32))
		}
		lib.entries = append(lib.entries, probe{offset: offset, hook: f.hook, call: uint32(call), detail: f.detail})
	}

	if lib.hasMPI = symbols["PMPI_Get"] != 0; !lib.hasMPI {
		return lib
	}
	if symbols["ompi_mpi_byte"] != 0 {
		lib.sizeOffset, lib.groupClass = lib.openMPISizeOffset(r, symbols), symbols["ompi_group_t_class"]
	} else if data := file.Section(".data"); data != nil {
		contents, _ := data.Data() // without it, derived datatypes are reported as unsized
		if at := findDatatypePool(contents); at >= 0 {
			lib.datatypePool = data.Addr + uint64(at)
		}
	}
	return lib
}

// definedSymbols includes the full table, where there is one, for the sake of
// programs with MPI linked in.
func definedSymbols(file *elf.File) map[string]uint64 {
	dynamic, _ := file.DynamicSymbols() // either table may be absent
	full, _ := file.Symbols()
	wanted := map[string]uint64{"ompi_mpi_byte": 0, "ompi_mpi_int16_t": 0, "ompi_mpi_double": 0, "ompi_group_t_class": 0}
	for _, f := range functions {
		wanted[f.symbol] = 0
	}
	for _, symbol := range slices.Concat(full, dynamic) {
		if _, ok := wanted[symbol.Name]; ok && symbol.Section != elf.SHN_UNDEF {
			wanted[symbol.Name] = symbol.Value
		}
	}
	return wanted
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

// cheapestEntry says how far into an x86-64 function to put its probe. The
// kernel emulates a push, but runs most other instructions by single-stepping,
// which costs several times more. So the probe moves to the first push if all
// before it leaves the arguments and the stack alone.
func cheapestEntry(code []byte) uint64 {
	for at := 0; at+7 <= len(code); {
		switch c := code[at:]; {
		case c[0]&0xf8 == 0x50, c[0] == 0x41 && c[1]&0xf8 == 0x50: // push
			return uint64(at)
		case bytes.HasPrefix(c, []byte{0xf3, 0x0f, 0x1e, 0xfa}): // endbr64
			at += 4
		case c[0] == 0x48 && (c[1] == 0x8b || c[1] == 0x8d) && c[2] == 0x05: // mov or lea x(%rip), %rax
			at += 7
		default:
			return 0
		}
	}
	return 0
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

// findDatatypePool looks in MPICH's data for its allocator of datatypes, which
// has no symbol once stripped. As linked it is zeros, then the kind of object,
// their size, and a static array's address and length. A wrong guess does no
// harm, since the probe checks each object that it finds there.
func findDatatypePool(data []byte) int {
	const kindAt, sizeAt, lengthAt, datatypeKind = 36, 40, 56, 3
	for at := 0; at+lengthAt+4 <= len(data); at += 8 {
		pool := data[at:]
		size, length := order.Uint64(pool[sizeAt:]), order.Uint32(pool[lengthAt:])
		if order.Uint32(pool[kindAt:]) == datatypeKind && size >= 64 && size <= 4096 && length > 0 && length <= 1024 &&
			bytes.Equal(pool[:kindAt], make([]byte, kindAt)) {
			return at
		}
	}
	return -1
}
