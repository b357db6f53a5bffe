package trace

import (
	"bytes"
	"debug/elf"
	"slices"

	"golang.org/x/arch/x86/x86asm"
)

// A call's end is seen by ordinary probes near its function's return instructions.
// The kernel's return probes would be simpler, but they replace the return address,
// and so break whatever unwinds the stack: exceptions, thread cancellation, backtraces.

// A stretch is the code of one function, or of a part that the compiler moved away.
type stretch struct {
	address uint64
	code    []byte
}

func (s stretch) has(address uint64) bool { return address-s.address < uint64(len(s.code)) }

// An exit is an instruction from which a function returns without doing more.
type exit struct {
	address uint64
	result  uint32 // the word of pt_regs that has it, or a jobResult
	detail  uint32 // as enum exit of bpf/completion.h
}

const (
	always    = uint32(jobExitEXIT_ALWAYS)
	fromFrame = uint32(jobExitEXIT_FROM_FRAME)
	// maxStretches bounds the search through a chain of tail calls.
	maxStretches = 16
)

// findExits returns the exits of the function at entry, and of the code that it
// jumps to. around gives the stretch that has an address.
func findExits(machine elf.Machine, entry uint64, around func(uint64) stretch) (exits []exit) {
	scan := x86Exits
	if machine == elf.EM_AARCH64 {
		scan = arm64Exits
	}
	var seen []stretch
	for todo := []uint64{entry}; len(todo) > 0 && len(seen) < maxStretches; todo = todo[1:] {
		if !slices.ContainsFunc(seen, func(s stretch) bool { return s.has(todo[0]) }) {
			s := around(todo[0])
			found, away := scan(s)
			seen, exits, todo = append(seen, s), append(exits, found...), append(todo, away...)
		}
	}
	return exits
}

// arm64Exits takes the return instructions themselves, which the kernel emulates.
func arm64Exits(s stretch) (exits []exit, away []uint64) {
	const ret, branch = 0xd65f03c0, 0b000101
	for at := 0; at+4 <= len(s.code); at += 4 {
		address, word := s.address+uint64(at), order.Uint32(s.code[at:])
		if word == ret {
			exits = append(exits, exit{address, 0, always})
		} else if target := address + uint64(int32(word<<6)>>4); word>>26 == branch && !s.has(target) {
			away = append(away, target)
		}
	}
	return exits, away
}

// An instruction is one of x86-64.
type instruction struct {
	x86asm.Inst
	address   uint64
	condition uint32 // of a direct jump: its code, or always
	jumps     bool   // directly
	target    int    // of a direct jump, as an index; -1 if it leaves the stretch
}

var endbr64 = []byte{0xf3, 0x0f, 0x1e, 0xfa}

// conditions lists the conditional jumps by their code.
var conditions = []x86asm.Op{
	x86asm.JO, x86asm.JNO, x86asm.JB, x86asm.JAE, x86asm.JE, x86asm.JNE, x86asm.JBE, x86asm.JA,
	x86asm.JS, x86asm.JNS, x86asm.JP, x86asm.JNP, x86asm.JL, x86asm.JGE, x86asm.JLE, x86asm.JG, x86asm.JMP,
}

func decodeX86(code []byte) (x86asm.Inst, bool) {
	if bytes.HasPrefix(code, endbr64) {
		return x86asm.Inst{Op: x86asm.NOP, Len: len(endbr64)}, true
	}
	inst, err := x86asm.Decode(code, 64)
	return inst, err == nil && inst.Op != 0
}

// disassemble returns nothing unless all of s decodes, and every jump within it
// lands on an instruction: a probe in the middle of one would corrupt the program.
func disassemble(s stretch) (list []instruction, away []uint64) {
	index := map[uint64]int{}
	for at := 0; at < len(s.code); {
		inst, ok := decodeX86(s.code[at:])
		if !ok {
			return nil, nil
		}
		index[s.address+uint64(at)] = len(list)
		list = append(list, instruction{Inst: inst, address: s.address + uint64(at), target: -1})
		at += inst.Len
	}
	for i := range list {
		in := &list[i]
		distance, direct := in.Args[0].(x86asm.Rel)
		condition := slices.Index(conditions, in.Op)
		if !direct || condition < 0 {
			continue
		}
		in.jumps, in.condition = true, uint32(condition)
		target := in.address + uint64(in.Len) + uint64(distance)
		if to, ok := index[target]; ok {
			in.target = to
		} else if s.has(target) {
			return nil, nil
		} else {
			away = append(away, target)
		}
	}
	return list, away
}

func (in instruction) fallsThrough() bool {
	return in.Op != x86asm.JMP && in.Op != x86asm.RET && in.Op != x86asm.UD2
}

// x86Exits prefers the jumps that lead into an epilogue to its return instruction.
// The kernel emulates a jump, but single-steps a return at four times the cost.
func x86Exits(s stretch) (exits []exit, away []uint64) {
	list, away := disassemble(s)
	for i, in := range list {
		if in.Op == x86asm.RET {
			exits = append(exits, exitsTo(list, i)...)
		}
	}
	return exits, away
}

// exitsTo returns probes that together see every way to the return at list[ret].
func exitsTo(list []instruction, ret int) []exit {
	// rest[i] is what remains to do from instruction i of the epilogue.
	rest, first := map[int]epilogue{ret: {result: x86asm.RAX}}, ret
	for ; first > 0; first-- {
		earlier, ok := rest[first].after(list[first-1].Inst)
		if !ok {
			break
		}
		rest[first-1] = earlier
	}
	var (
		exits       []exit
		conditional int
		plain       = []exit{rest[ret].exit(list[ret].address, always)}
	)
	for i, in := range list {
		for _, way := range []struct {
			exists    bool
			to        int
			condition uint32
		}{{in.jumps, in.target, in.condition}, {in.jumps && in.fallsThrough(), i + 1, in.condition ^ 1}} {
			if e, ends := rest[way.to]; way.exists && ends {
				exits = append(exits, e.exit(in.address, way.condition))
				// A conditional jump traps whichever way it goes.
				const maxConditional = 3
				if in.fallsThrough() {
					if conditional++; conditional > maxConditional || inLoop(list, i) || in.target > i && in.target <= ret && i+1 == first {
						return plain
					}
				}
			}
		}
	}
	if first == 0 || !list[first-1].jumps && list[first-1].fallsThrough() || len(exits) == 0 {
		exits = append(exits, rest[first].exit(list[first].address, always))
	}
	return exits
}

// inLoop reports whether an instruction can be reached from itself.
func inLoop(list []instruction, start int) bool {
	seen := make([]bool, len(list))
	for todo := []int{start}; len(todo) > 0; todo = todo[1:] {
		in, next := list[todo[0]], todo[0]+1
		if !in.fallsThrough() || next == len(list) {
			next = -1
		}
		for _, i := range []int{next, in.target} {
			if i >= 0 && !seen[i] {
				seen[i], todo = true, append(todo, i)
			}
		}
	}
	return seen[start]
}

// An epilogue is what the last instructions before a return amount to.
type epilogue struct {
	result    x86asm.Reg // whose value will be returned; 0 if that is constant
	failure   bool       // the constant is not MPI_SUCCESS
	fromFrame bool       // the stack pointer will be taken from the frame pointer
	rise      int64      // by how many bytes it will be above that, or above itself
}

// after returns the epilogue that starts with in and goes on with e. There is none
// if in has an effect that a probe before it would miss.
func (e epilogue) after(in x86asm.Inst) (epilogue, bool) {
	to, from := whole(in.Args[0]), whole(in.Args[1])
	constant, isConstant := in.Args[1].(x86asm.Imm)
	memory, isMemory := in.Args[1].(x86asm.Mem)
	switch {
	case in.Op == x86asm.NOP || in.Op == x86asm.VZEROUPPER:
	case e.fromFrame && (to == x86asm.RBP || to == x86asm.RSP || in.Op == x86asm.POP || in.Op == x86asm.LEAVE):
		return e, false
	case in.Op == x86asm.POP && to != 0 && to != e.result && to != x86asm.RSP:
		e.rise += 8
	case in.Op == x86asm.LEAVE && e.result != x86asm.RBP:
		e.fromFrame, e.rise = true, e.rise+8
	case in.Op == x86asm.ADD && to == x86asm.RSP && isConstant:
		e.rise += int64(constant)
	case in.Op == x86asm.LEA && to == x86asm.RSP && isMemory && memory.Base == x86asm.RBP && memory.Index == 0:
		e.fromFrame, e.rise = true, e.rise+int64(int32(memory.Disp))
	case to == 0 || to == x86asm.RSP:
		return e, false
	case in.Op == x86asm.MOV && to != e.result, in.Op == x86asm.XOR && to != e.result:
	case in.Op == x86asm.MOV && from != 0 && from != x86asm.RSP:
		e.result = from
	case in.Op == x86asm.MOV && isConstant, in.Op == x86asm.XOR && from == to:
		e.result, e.failure = 0, constant != 0
	default:
		return e, false
	}
	const maxRise = 8 << (16 - jobExitEXIT_WORDS_SHIFT)
	return e, e.rise >= 0 && e.rise < maxRise && e.rise%8 == 0
}

// whole returns the 64-bit register that an argument of 32 or 64 bits is, or 0.
func whole(arg x86asm.Arg) x86asm.Reg {
	switch r, _ := arg.(x86asm.Reg); {
	case r >= x86asm.EAX && r <= x86asm.R15L:
		return r - x86asm.EAX + x86asm.RAX
	case r >= x86asm.RAX && r <= x86asm.R15:
		return r
	}
	return 0
}

// savedX86 is the order of struct pt_regs.
var savedX86 = []x86asm.Reg{
	x86asm.R15, x86asm.R14, x86asm.R13, x86asm.R12, x86asm.RBP, x86asm.RBX, x86asm.R11, x86asm.R10,
	x86asm.R9, x86asm.R8, x86asm.RAX, x86asm.RCX, x86asm.RDX, x86asm.RSI, x86asm.RDI,
}

func (e epilogue) exit(address uint64, condition uint32) exit {
	x := exit{address, uint32(jobResultRESULT_SUCCESS), condition | uint32(e.rise/8)<<jobExitEXIT_WORDS_SHIFT}
	if e.result != 0 {
		x.result = uint32(slices.Index(savedX86, e.result))
	} else if e.failure {
		x.result = uint32(jobResultRESULT_FAILURE)
	}
	if e.fromFrame {
		x.detail |= fromFrame
	}
	return x
}

// cheapestEntry says how far into an x86-64 function to put its probe. The
// kernel emulates a push, but runs most other instructions by single-stepping.
// So the probe moves to the first push if all before it leaves the arguments and
// the stack alone.
func cheapestEntry(code []byte) uint64 {
	for at := 0; at < len(code); {
		in, ok := decodeX86(code[at:])
		to := whole(in.Args[0])
		scratch := to == x86asm.RAX || to == x86asm.R10 || to == x86asm.R11
		switch {
		case ok && in.Op == x86asm.PUSH && to != 0:
			return uint64(at)
		case ok && in.Op == x86asm.NOP, ok && scratch && (in.Op == x86asm.MOV || in.Op == x86asm.LEA || in.Op == x86asm.MOVSXD):
			at += in.Len
		default:
			return 0
		}
	}
	return 0
}
