package main

import _ "embed"

//go:embed python.py
var pythonRecorder string

// pythonEntries records a package without importing it, which would need mpi4py.
func pythonEntries(dir string) ([]string, error) {
	text, err := output("", "python3", "-c", pythonRecorder, dir)
	return lines(text), err
}
