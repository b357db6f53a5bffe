// Pick chooses tests by what they use, so that a tier can run just those that it
// adds something to, and nobody keeps a list.
//
//	pick PATTERN... -- DIRECTORY...
//
// A test uses its own name, each identifier in its body, and whatever is used by
// the functions and variables that it names in its directory's test files. It is
// chosen if, for every pattern, it uses an identifier that the pattern matches in
// full. Pick prints an argument for go test -run, and then the directories that
// have chosen tests, each on a line. If there are none it prints nothing.
package main

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

func main() {
	if err := run(os.Stdout, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "pick:", err)
		os.Exit(1)
	}
}

func run(out io.Writer, args []string) error {
	split := slices.Index(args, "--")
	if split < 1 {
		return errors.New("usage: pick PATTERN... -- DIRECTORY")
	}
	var patterns []*regexp.Regexp
	for _, text := range args[:split] {
		pattern, err := regexp.Compile("^(?:" + text + ")$")
		if err != nil {
			return err
		}
		patterns = append(patterns, pattern)
	}
	var tests, dirs []string
	for _, dir := range args[split+1:] {
		named, err := read(dir)
		if err != nil {
			return err
		}
		if chosen := named.choose(patterns); len(chosen) > 0 {
			tests, dirs = append(tests, chosen...), append(dirs, dir)
		}
	}
	if len(tests) == 0 {
		return nil
	}
	_, err := fmt.Fprintf(out, "^(%s)$\n%s\n", strings.Join(tests, "|"), strings.Join(dirs, "\n"))
	return err
}

// mentions maps each top-level name to the identifiers in its declaration.
type mentions map[string][]string

func read(dir string) (mentions, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	m := mentions{}
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(dir, entry.Name()), nil, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		ast.Inspect(file, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.FuncDecl:
				m.add(node.Name, node)
				return false
			case *ast.ValueSpec:
				for _, name := range node.Names {
					m.add(name, node)
				}
				return false
			}
			return true
		})
	}
	return m, nil
}

func (m mentions) add(name *ast.Ident, declaration ast.Node) {
	for node := range ast.Preorder(declaration) {
		if identifier, ok := node.(*ast.Ident); ok && name.Name != "_" {
			m[name.Name] = append(m[name.Name], identifier.Name)
		}
	}
}

func (m mentions) choose(patterns []*regexp.Regexp) (tests []string) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if !strings.HasPrefix(name, "Test") || name == "TestMain" {
			continue
		}
		used := m.usedBy(name)
		unmatched := func(pattern *regexp.Regexp) bool { return !slices.ContainsFunc(used, pattern.MatchString) }
		if !slices.ContainsFunc(patterns, unmatched) {
			tests = append(tests, name)
		}
	}
	return tests
}

func (m mentions) usedBy(name string) []string {
	used, seen := []string{name}, map[string]bool{name: true}
	for i := 0; i < len(used); i++ {
		for _, next := range m[used[i]] {
			if !seen[next] {
				seen[next], used = true, append(used, next)
			}
		}
	}
	return used
}
