package main

import (
	"io"
	"os"
	"path/filepath"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
)

// A staging file takes a drill's output from the ranks, and holds it until it is verified.
type staging struct {
	*atomicfile.File
	output atomicfile.Output
}

// newStaging makes one beside out. For a stream it tries the working directory
// first, which ranks on other nodes are more likely to see than $TMPDIR.
func newStaging(out string) (s staging, err error) {
	if s.output.Path = out; !s.output.IsStream() {
		s.File, err = atomicfile.Create(out)
		return s, err
	}
	const name = "rmastore-drill-output"
	if s.File, err = atomicfile.Create(name); err != nil {
		s.File, err = atomicfile.Create(filepath.Join(os.TempDir(), name))
	}
	return s, err
}

// deliver gives the output what the ranks wrote.
func (s staging) deliver() error {
	if !s.output.IsStream() {
		return s.Commit()
	}
	written, err := os.Open(s.Name()) // anew, or NFS need not show another node's writes
	if err != nil {
		return err
	}
	defer func() { _ = written.Close() }()
	s.Discard() // now, since a reader that closes the pipe ends this process
	return s.output.Write(func(w io.Writer) error {
		_, err := io.Copy(w, written)
		return err
	})
}
