package trace

import (
	"debug/elf"
	"slices"
	"strings"
)

// A program marks a phase with two USDT probes whose first argument points at
// the phase's name. The store also marks its direct reads (package readmark).
const phaseProvider = "phase"

var markHooks = map[string]jobHook{
	"phase:begin": jobHookHOOK_BEGIN, "phase:end": jobHookHOOK_END, "direct:reads": jobHookHOOK_READS,
}

// readMarks finds the marks among the file's SystemTap notes.
func (lib *library) readMarks(file *elf.File) {
	section := file.Section(".note.stapsdt")
	if section == nil {
		return
	}
	notes, _ := section.Data() // an unreadable section has no marks
	const headerBytes, addressBytes, probeNote = 12, 24, 3
	padded := func(n uint32) uint64 { return (uint64(n) + 3) &^ 3 }
	for len(notes) >= headerBytes {
		start := headerBytes + padded(order.Uint32(notes))
		end := start + padded(order.Uint32(notes[4:]))
		if end > uint64(len(notes)) {
			return
		}
		kind, note := order.Uint32(notes[8:]), notes[start:end]
		notes = notes[end:]
		if kind != probeNote || len(note) < addressBytes {
			continue
		}
		// The probe's address, a base and a semaphore; provider, name and arguments.
		text := strings.Split(string(note[addressBytes:]), "\x00")
		if len(text) < 3 {
			continue
		}
		hook, known := markHooks[text[0]+":"+text[1]]
		word, offset := registerWord(text[2]), lib.fileOffset(order.Uint64(note))
		if !known || word < 0 || offset == 0 {
			lib.oddMarks = lib.oddMarks || text[0] == phaseProvider
			continue
		}
		lib.probes = append(lib.probes, probe{
			offset: offset, semaphore: lib.fileOffset(order.Uint64(note[16:])), hook: hook, call: directRead, detail: uint32(word),
		})
	}
}

// The registers of each architecture in the order of its struct pt_regs.
var registers = [][]string{
	strings.Fields("%r15 %r14 %r13 %r12 %rbp %rbx %r11 %r10 %r9 %r8 %rax %rcx %rdx %rsi %rdi"),
	strings.Fields("x0 x1 x2 x3 x4 x5 x6 x7 x8 x9 x10 x11 x12 x13 x14 x15 x16 x17 x18 x19 x20 x21 x22 x23 x24 x25 x26 x27 x28 x29 x30"),
}

// registerWord locates the first of a probe's arguments, such as "8@%rdi", in
// struct pt_regs. It is -1 if that is not in a register.
func registerWord(arguments string) int {
	first, _, _ := strings.Cut(arguments, " ")
	_, register, _ := strings.Cut(first, "@")
	for _, names := range registers {
		if word := slices.Index(names, register); word >= 0 {
			return word
		}
	}
	return -1
}
