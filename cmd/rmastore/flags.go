package main

import (
	"encoding/json"
	"errors"
	"io"
	"math"

	"github.com/dustin/go-humanize"
)

// byteSize is a flag that accepts 64, 256KiB or 16MiB.
type byteSize int64

func (s *byteSize) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	if err != nil || n > math.MaxInt64 {
		return errors.New("want a size such as 64, 256KiB or 16MiB")
	}
	*s = byteSize(n)
	return nil
}

func (s *byteSize) String() string {
	if *s == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(*s))
}

func (*byteSize) Type() string { return "size" }

// printJSON writes the one document that --json promises.
func printJSON(w io.Writer, document any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}
