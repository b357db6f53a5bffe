package words

import "testing"

func TestPhrases(t *testing.T) {
	for _, c := range [][2]string{
		{Count(0, "rank"), "0 ranks"},
		{Count(1, "copy"), "1 copy"},
		{Count(uint64(4096), "copy"), "4,096 copies"},
		{Count(2, "whole node"), "2 whole nodes"},
		{Ranks([]int{3}), "rank 3"},
		{Ranks([]int{0, 1, 2, 5, 7, 8}), "ranks 0-2,5,7-8"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
