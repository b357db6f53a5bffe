package doctest

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strings"
	"testing"
)

var (
	fenced       = regexp.MustCompile("(?ms)^[ \t]*```go(?:lang)?[ \t]*\n(.*?)^[ \t]*```")
	wholeFile    = regexp.MustCompile(`(?m)^package `)
	declarations = regexp.MustCompile(`^\s*(//.*\n\s*)*(func|type) `)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// sources makes a Go file of each snippet in a page. The compiler's messages
// about them name the page and its line.
func sources(page, text string) (files []string) {
	program := string(must(os.ReadFile("testdata/program.go")))
	for _, at := range fenced.FindAllStringSubmatchIndex(text, -1) {
		code := text[at[2]:at[3]]
		placed := fmt.Sprintf("//line %s:%d\n%s", page, 1+strings.Count(text[:at[2]], "\n"), code)
		switch {
		case wholeFile.MatchString(code):
			files = append(files, placed)
		case declarations.MatchString(code):
			files = append(files, program+placed)
		default:
			files = append(files, program+"func _() error {\n"+placed+"return nil\n}\n")
		}
	}
	return files
}

// compile builds each file as a package of this module, without writing to the checkout.
func compile(t *testing.T, files []string) (messages string, err error) {
	dir, overlay := t.TempDir(), map[string]string{}
	args := []string{"build", "-overlay", filepath.Join(dir, "overlay.json")}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-tags" { // they say how to find MPI
				args = append(args, "-tags", setting.Value)
			}
		}
	}
	for i, file := range append(files, "package none") { // With one package, go build would write a program.
		name := fmt.Sprint("snippet", i)
		overlay[must(filepath.Abs(filepath.Join(name, "snippet.go")))] = filepath.Join(dir, name)
		if err := os.WriteFile(filepath.Join(dir, name), []byte(file), 0o644); err != nil {
			t.Fatal(err)
		}
		args = append(args, "./"+name)
	}
	if err := os.WriteFile(args[2], must(json.Marshal(map[string]any{"Replace": overlay})), 0o644); err != nil {
		t.Fatal(err)
	}
	output, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
	return string(output), err
}

func TestSnippetsCompile(t *testing.T) {
	root := must(filepath.Abs("../../.."))
	var files []string
	for _, pattern := range []string{"*.md", "*/*.md"} {
		for _, page := range must(fs.Glob(os.DirFS(root), pattern)) {
			path := filepath.Join(root, page)
			files = append(files, sources(path, string(must(os.ReadFile(path))))...)
		}
	}
	if len(files) == 0 {
		t.Fatal("found no snippet under", root)
	}
	if messages, err := compile(t, files); err != nil {
		t.Errorf("%v; testdata/program.go has the names that a snippet may take for granted\n%s", err, messages)
	}
}

func TestBrokenSnippetsAreFound(t *testing.T) {
	const page = "Text\n```go\nerr = store.Mend(ctx)\n```\n\n```go\nchange, err := store.Recover(ctx)\ncheck(err)\n```\n"
	messages, err := compile(t, sources("/page.md", page))
	for _, want := range []string{"page.md:3: store.Mend undefined", "page.md:7: declared and not used: change"} {
		if err == nil || !strings.Contains(messages, want) {
			t.Errorf("want %q, got %v:\n%s", want, err, messages)
		}
	}
}
