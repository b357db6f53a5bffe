package atomicfile

import (
	"bufio"
	"cmp"
	"io"
	"os"
)

// Output is where a user has asked for a result: "-" for standard output, a
// device or pipe, which is written as it is, or a file, which is replaced whole.
type Output struct {
	Path string
	// Tag, unless zero, names the temporary file. A writer that takes over from
	// a killed one with the same tag then leaves nothing of it behind.
	Tag uint64
}

// IsStdout reports whether the output is standard output, by any of its names.
func (o Output) IsStdout() bool {
	return o.Path == "-" || o.Path == "/dev/stdout" || o.Path == "/dev/fd/1"
}

// IsStream reports whether the output can only be written from start to end.
func (o Output) IsStream() bool {
	if o.IsStdout() {
		return true
	}
	info, err := os.Stat(o.Path)
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// Check returns the error that Write is bound to meet, so that it can come
// before the work and not after. It changes nothing.
func (o Output) Check() error {
	if o.IsStream() {
		return nil
	}
	file, err := create(o.Path, o.Tag)
	if err == nil {
		file.Discard()
	}
	return err
}

// Write gives the output what fill writes to a buffered writer.
func (o Output) Write(fill func(io.Writer) error) error {
	if o.IsStdout() {
		return buffered(os.Stdout, fill)
	}
	if o.IsStream() {
		stream, err := os.OpenFile(o.Path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return cmp.Or(buffered(stream, fill), stream.Close())
	}
	return write(o.Path, o.Tag, fill)
}

func buffered(to io.Writer, fill func(io.Writer) error) error {
	w := bufio.NewWriterSize(struct{ io.Writer }{to}, 256<<10) // hides ReadFrom, which would bypass File.Write
	if err := fill(w); err != nil {
		return err
	}
	return w.Flush()
}
