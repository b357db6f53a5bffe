// Command apirecord compares the project's promised names with their record
// under api/. Run it through scripts/check-api, from the module's root.
//
// A record has one entry a line. An entry holds all that a caller can depend
// on and nothing else, so a compatible change only ever adds lines.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

var publicPackages = []string{"./rma", "./engine", "./checkpoint", "./layout", "./recovery", "./trace", "./hwtest"}

func main() {
	library := flag.String("library", "", "the built C library")
	command := flag.String("command", "", "the built rmastore command")
	update := flag.Bool("update", false, "record additions")
	flag.Parse()
	current, err := collect(*library, *command)
	if err == nil {
		err = check(os.Stderr, "api", current, *update)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "check-api:", err)
		os.Exit(1)
	}
}

// collect returns the entries for each file of the record.
func collect(library, command string) (map[string][]string, error) {
	header, headerErr := os.ReadFile("cmd/librmastore/rmastore.h")
	module, moduleErr := os.ReadFile("cmd/librmastore/fortran/rmastore.f90")
	blocks, blocksErr := os.ReadFile("cmd/librmastore/fortran/rmastore_blocks.inc")
	regions, regionsErr := os.ReadFile("cmd/librmastore/fortran/rmastore_regions.inc")
	declarations, declarationsErr := headerEntries(string(header))
	symbols, symbolsErr := symbolEntries(library)
	goAPI, goErr := goEntries(".", publicPackages...)
	flags, flagsErr := commandEntries(command)
	python, pythonErr := pythonEntries("python/rmastore")
	return map[string][]string{
		"go.txt":      goAPI,
		"c.txt":       append(declarations, symbols...),
		"fortran.txt": fortranEntries(string(module) + string(blocks) + string(regions)),
		"python.txt":  python,
		"command.txt": flags,
	}, errors.Join(headerErr, moduleErr, blocksErr, regionsErr, declarationsErr, symbolsErr, goErr, flagsErr, pythonErr)
}

var (
	errBroken = errors.New("the entries marked - were removed or changed, which breaks programs that use them")
	errStale  = errors.New("the entries marked + are new; if they are promises for good, run scripts/check-api --update")
)

// check reports the differences to w. An update never drops an entry.
func check(w io.Writer, dir string, current map[string][]string, update bool) error {
	var removed, added int
	files := slices.Sorted(maps.Keys(current))
	for _, file := range files {
		path := filepath.Join(dir, file)
		text, err := os.ReadFile(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		recorded := lines(string(text))
		removed += list(w, path+": -", recorded, current[file])
		added += list(w, path+": +", current[file], recorded)
	}
	switch {
	case removed > 0:
		return errBroken
	case added == 0:
		return nil
	case !update:
		return errStale
	}
	for _, file := range files {
		entries := slices.Compact(slices.Sorted(slices.Values(current[file])))
		if err := os.WriteFile(filepath.Join(dir, file), []byte(strings.Join(entries, "\n")+"\n"), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// list prints and counts the entries that others lacks.
func list(w io.Writer, mark string, entries, others []string) (count int) {
	for _, entry := range entries {
		if !slices.Contains(others, entry) {
			fmt.Fprintln(w, mark, entry)
			count++
		}
	}
	return count
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func output(dir, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w\n%s", cmd, err, &stderr)
	}
	return string(text), nil
}
