package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPick(t *testing.T) {
	dir, other := t.TempDir(), t.TempDir()
	for name, text := range map[string]string{
		"a_test.go": `package p
			func TestDirect(t *T) { kit.Kill(); kit.Slow() }
			func TestThroughHelpers(t *T) { harness{}.start() }
			func TestThroughATable(t *T) { for range cases {} }
			func TestOnlyInText(t *T) { _ = "Kill"; kit.Killer() } // Kill
			func TestMain(m *M) { kit.Kill() }`,
		"b_test.go": `package p
			func (harness) start() { again() }
			func again() { again(); kit.Kill() }
			var cases = []job{{Kill: 1}}
			var _ = kit.Kill`,
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for patterns, want := range map[string]string{
		"Kill":         "^(TestDirect|TestThroughATable|TestThroughHelpers)$\n" + dir + "\n",
		"Kill Slow":    "^(TestDirect)$\n" + dir + "\n",
		"Slow|.*Text":  "^(TestDirect|TestOnlyInText)$\n" + dir + "\n",
		"Slow .*Table": "",
	} {
		var got strings.Builder
		if err := run(&got, append(strings.Fields(patterns), "--", other, dir)); err != nil || got.String() != want {
			t.Errorf("%s: got %q, %v; want %q", patterns, &got, err, want)
		}
	}
}
