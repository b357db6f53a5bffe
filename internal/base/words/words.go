// Package words puts numbers into English for messages and reports.
package words

import (
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// Count returns n with its noun, such as "1 copy" or "4,096 copies".
func Count[N ~int | ~int64 | ~uint64](n N, noun string) string {
	if n != 1 {
		noun = english.PluralWord(2, noun, "")
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// Ranks names sorted ranks, such as "rank 3" or "ranks 0-2,5".
func Ranks(sorted []int) string {
	return english.PluralWord(len(sorted), "rank", "") + " " + Runs(sorted)
}

// Runs writes numbers as a list in which consecutive ones form a range, such as "0-2,5".
func Runs(numbers []int) string {
	var runs []string
	for i := 0; i < len(numbers); i++ {
		first, run := i, strconv.Itoa(numbers[i])
		for i+1 < len(numbers) && numbers[i+1] == numbers[i]+1 {
			i++
		}
		if i > first {
			run += "-" + strconv.Itoa(numbers[i])
		}
		runs = append(runs, run)
	}
	return strings.Join(runs, ",")
}
