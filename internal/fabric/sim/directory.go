package sim

import "github.com/rmastore/rmastore/internal/fabric"

// A directory is on the real file system, and any store may have it.
type directory string

// Directory implements [fabric.Host].
func (p *Process) Directory(path string) (fabric.Directory, error) { return directory(path), nil }

func (d directory) Path() string    { return string(d) }
func (directory) Hold(uint64) error { return nil }
func (directory) Release()          {}
