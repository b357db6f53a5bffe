// Package spill keeps versions of a store on disk, as a last resort for data
// with no copy left in memory and as the starting point of a new job.
//
// A version is one byte stream. Each rank calls [WritePart] with the extents
// of the stream that it is responsible for, and then [Seal]; whichever finishes
// last writes the manifest, and only then does the spill exist. Ranks exchange
// no messages. [List], [Open] and [Reader.ReadAt] get the bytes back, with any
// number of ranks. docs/spill.md describes the format byte by byte.
//
// Spills are ordered by version number, so a job that finds spills in its
// directory must number its own above them. A [Lease] keeps other stores out.
package spill

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/errwire"
)

const (
	maxParts = 1 << 24
	// maxBytes bounds streams and files so that sums of sizes cannot overflow.
	maxBytes = 1 << 60
)

var (
	// ErrUnsealed marks a spill with no manifest: its writers are still at
	// work, or died. It is not damage.
	ErrUnsealed = errors.New("unfinished spill: no manifest")
	// ErrCorrupt marks a file that is torn, altered or in the wrong place.
	ErrCorrupt = errors.New("corrupt")
	// ErrNewerFormat marks an intact file that this build cannot read.
	ErrNewerFormat = errors.New("written by a newer rmastore")
)

// FileError is a failure to read one file of a spill.
type FileError struct {
	Path string
	Err  error
}

func (e *FileError) Error() string { return e.Path + ": " + e.Err.Error() }
func (e *FileError) Unwrap() error { return e.Err }

func init() {
	errwire.RegisterValues("spill", ErrUnsealed, ErrCorrupt, ErrNewerFormat, ErrInUse)
}

func fileError(path string, err error) *FileError {
	if failed, ok := errors.AsType[*FileError](err); ok {
		return failed
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	return &FileError{Path: path, Err: err}
}

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

// Version describes one spilled version. All its writers pass the same value.
//
// With BlockSize > 0 the stream is the blocks end to end. With BlockSize == 0
// it is Blocks+1 little-endian uint64 payload offsets, the first of them 0,
// followed by the payload.
type Version struct {
	Number    uint64
	ID        uint64 // random for each submit, so that parts of two submits never mix
	Blocks    uint64
	BlockSize int    // 0 for blocks of varying length
	Bytes     uint64 // of the whole stream
	Length    uint64 // bytes to export, counted from PayloadOffset
	Parts     int
}

// PayloadOffset is where in the stream the first block starts.
func (v Version) PayloadOffset() uint64 {
	if v.BlockSize > 0 {
		return 0
	}
	return 8 * (v.Blocks + 1)
}

func (v Version) validate() error {
	switch size := uint64(v.BlockSize); {
	case v.Parts < 1 || v.Parts > maxParts:
		return fmt.Errorf("%d parts, want 1 to %d", v.Parts, maxParts)
	case v.Bytes > maxBytes || v.Blocks > maxBytes || v.BlockSize < 0:
		return fmt.Errorf("impossible size: %d blocks of %d bytes, %d bytes in all", v.Blocks, v.BlockSize, v.Bytes)
	case size > 0 && (v.Bytes%size != 0 || v.Bytes/size != v.Blocks):
		return fmt.Errorf("%d blocks of %d bytes do not make %d bytes", v.Blocks, size, v.Bytes)
	case v.PayloadOffset() > v.Bytes:
		return fmt.Errorf("the offsets of %d blocks do not fit in %d bytes", v.Blocks, v.Bytes)
	case v.Length > v.Bytes-v.PayloadOffset():
		return fmt.Errorf("length %d exceeds the payload of %d bytes", v.Length, v.Bytes-v.PayloadOffset())
	}
	return nil
}

// Extent is a run of the stream's bytes.
type Extent struct {
	Offset uint64
	Data   []byte
}

const manifestName = "manifest"

func spillName(v Version) string { return fmt.Sprintf("v%08d-%016x", v.Number, v.ID) }
func partName(part int) string   { return fmt.Sprintf("part-%06d", part) }

func spillPath(dir string, v Version) string { return filepath.Join(dir, spillName(v)) }

// parseSpillName accepts exactly the names that spillName gives.
func parseSpillName(name string) (v Version, ok bool) {
	number, id, _ := strings.Cut(strings.TrimPrefix(name, "v"), "-")
	v.Number, _ = strconv.ParseUint(number, 10, 64)
	v.ID, _ = strconv.ParseUint(id, 16, 64)
	return v, spillName(v) == name
}

// parsePartName accepts exactly the names that partName gives.
func parsePartName(name string) (part int, ok bool) {
	part, _ = strconv.Atoi(strings.TrimPrefix(name, "part-"))
	return part, part >= 0 && partName(part) == name
}
