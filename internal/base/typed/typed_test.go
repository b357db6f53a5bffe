package typed

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// check holds parse to the values in good, and to the messages in bad.
func check[T any](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || fmt.Sprintf("%#v", got) != fmt.Sprintf("%#v", want) {
			t.Errorf("%q gives %#v, %v; want %#v", text, got, err, want)
		}
	}
	for text, want := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestInteger(t *testing.T) {
	check(t, Integer,
		map[string]string{"8": "8", " 8\r": "8", "010": "10", "08": "8", "+3": "3", "-3": "-3", "24,576": "24576", "1_000": "1000", "0x10": "16"},
		map[string]string{"": "whole", "1,5": "whole", "1.024": "whole", "2,4,8": "whole", "4 8": "whole", "--1": "whole"})
}

func TestSize(t *testing.T) {
	check(t, Size, map[string]int64{
		"64": 64, "0": 0, "010": 10, "64B": 64, "64 bytes": 64, "4k": 4 << 10, "4K": 4 << 10, "16M": 16 << 20, "16m": 16 << 20,
		"16Mi": 16 << 20, "16\u00a0MiB": 16 << 20, "2T": 2 << 40, "16MB": 16e6, "4kb": 4000, "1.5GiB": 3 << 29, "1,5GiB": 3 << 29,
		"0,125G": 1 << 27, ".5k": 512, "65,536": 65536, "1,048,576": 1 << 20, "1,000,000k": 1024e6,
	}, map[string]string{
		"1,500GiB": "could be 1500 or 1.500", "1,5": "want a size", "1.5": "want a size", "1,5,0M": "want a size", "": "want a size",
		"-1": "want a size", "16X": "want a size", "16s": "want a size", "M": "want a size", "8EiB": "out of range", "0.0001k": "out of range",
	})
}

func TestDuration(t *testing.T) {
	check(t, Duration, map[string]time.Duration{
		"5": 5 * time.Second, "0": 0, "0.5": time.Second / 2, "1,5": 1500 * time.Millisecond, "5 s": 5 * time.Second, "-1s": -time.Second,
		"250ms": time.Second / 4, "10min": 10 * time.Minute, "1h 30m": 90 * time.Minute, "2 Hours": 2 * time.Hour, "1d": day,
		"1:30": 90 * time.Second, "01:30:00": 90 * time.Minute, "2-01:00:00": 49 * time.Hour,
	}, map[string]string{
		"": "want a time", "soon": "want a time", "1h30": "want a time", "1:75": "want a time", "5 parsecs": "want a time",
		"1,500s": "could be", "999999d": "out of range", "100000d 100000d": "out of range",
	})
}

func TestNumbers(t *testing.T) {
	check(t, Numbers, map[string][]int{
		"": {}, "3": {3}, "5, 0": {5, 0}, "5 0": {5, 0}, "1 - 3 ;8": {1, 2, 3, 8}, "1–2, 4 6..7": {1, 2, 4, 6, 7}, "08-10": {8, 9, 10},
	}, map[string]string{
		"1,": "empty", "1,,2": "empty", "-1": "not a number", "1-": "not a number", "1-2-3": "not a number", "1.5": "not a number",
		"3-1": "backwards", "0-99999999999": "more than", "0-99999999999999999999": "too large",
	})
}

func TestNames(t *testing.T) {
	check(t, Names, map[string][]string{
		"": nil, "a, a, a, b": {"a", "a", "a", "b"}, " a\tb\n": {"a", "b"}, "rack 1 , rack 2": {"rack 1", "rack 2"}, "mpi-io;r-1": {"mpi-io", "r-1"},
		"0 - 2": {"0", "1", "2"}, "2 4-5": {"2", "4", "5"}, "n[08-10, 3]:48 b": {"n08:48", "n09:48", "n10:48", "n3:48", "b"},
		"r[1-2]n[1,2]": {"r1n1", "r1n2", "r2n1", "r2n2"}, "10.0.0.1,cn1-2": {"10.0.0.1", "cn1-2"},
	}, map[string]string{
		"a,,b": "empty", "a, ": "empty", "n[]": "empty", "n[1-2": "pair up", "n[a-c]": "not a number", "n[0-1999][0-1999]": "more than",
	})
}
