package job

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
)

// Writable returns the error that [Job.WriteFile] is bound to meet, so that it
// comes before the work and not after. Only the first rank looks.
func (j *Job) Writable(path string) error {
	if j.Comm().Rank() != 0 {
		return nil
	}
	return cannotWrite(path, j.output(path).Check())
}

// WriteFile gives path all that write produces, or leaves it as it was. An empty
// path or "-" is standard output. write need not check for errors of its writer.
func (j *Job) WriteFile(path string, write func(io.Writer) error) error {
	return cannotWrite(path, j.output(path).Write(write))
}

// output names the same draft on all ranks, so a writer that dies leaves none
// behind once the next has finished.
func (j *Job) output(path string) atomicfile.Output {
	return atomicfile.Output{Path: cmp.Or(path, "-"), Tag: j.id}
}

func cannotWrite(path string, err error) error {
	if err == nil {
		return nil
	}
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	return fmt.Errorf("cannot write %s: %w", cmp.Or(path, "standard output"), err)
}
