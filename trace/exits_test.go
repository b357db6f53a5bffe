package trace

import (
	"debug/elf"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
)

func TestFindExits(t *testing.T) {
	// Each exit is its offset, condition code (16 for always), stack words, and result.
	for name, c := range map[string]struct{ code, want string }{
		// push rbx; call; mov ebx, eax; test eax, eax; jne +4; mov eax, ebx; pop rbx; ret; ud2
		"past a jump not taken": {"53 e800000000 89c3 85c0 7504 89d8 5b c3 0f0b", "10 4 1 rbx"},
		// je +2; ud2; add rsp, 24; xor eax, eax; ret
		"by a jump taken": {"7402 0f0b 4883c418 31c0 c3", "0 4 3 success"},
		// jmp +2; ud2; mov eax, 5; leave; ret
		"with a frame pointer": {"eb02 0f0b b805000000 c9 c3", "0 16 1 frame failure"},
		// jne +4; mov [rbx], eax; pop rbx; ret; ud2
		"after the last store": {"7504 8903 5b c3 0f0b", "4 16 1 rax"},
		// call; test eax, eax; je -9; pop rbx; ret
		"not in a loop": {"e800000000 85c0 74f7 5b c3", "10 16 0 rax"},
		// mov eax, 0xc3; ud2
		"not in an operand": {"b8c3000000 0f0b", ""},
		// je +1; mov eax, 0; ret
		"not if a jump lands in an instruction": {"7401 b800000000 c3", ""},
		"not if something does not decode":      {"06 c3", ""},
	} {
		code := must(hex.DecodeString(strings.ReplaceAll(c.code, " ", "")))
		var got []string
		for _, x := range findExits(elf.EM_X86_64, 0, func(uint64) stretch { return stretch{0, code} }) {
			result := map[uint32]string{5: "rbx", 10: "rax", 64: "success", 65: "failure"}[x.result]
			if x.detail&fromFrame != 0 {
				result = "frame " + result
			}
			got = append(got, fmt.Sprint(x.address, x.detail&31, x.detail>>6, " ", result))
		}
		if strings.Join(got, "; ") != c.want {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}

func TestExitsOfATailCall(t *testing.T) {
	for machine, c := range map[elf.Machine]struct{ caller, callee string }{
		elf.EM_X86_64:  {"\xeb\x3e", "\xc3"},
		elf.EM_AARCH64: {"\x10\x00\x00\x14", "\xc0\x03\x5f\xd6"},
	} {
		exits := findExits(machine, 0, func(address uint64) stretch {
			return stretch{address, []byte(map[uint64]string{0: c.caller, 64: c.callee}[address])}
		})
		if len(exits) != 1 || exits[0].address != 64 {
			t.Errorf("%v: %+v", machine, exits)
		}
	}
}
