package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench/bare"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// maxIOBytes keeps one MPI-IO call's count within an int.
const maxIOBytes = 1 << 30

// measureFiles times the baselines that write to disk. They come after the
// store's repeats, which the kernel's write-back would disturb.
func (r *run) measureFiles() (err error) {
	if !r.UsesFiles() {
		return nil
	}
	var dir string
	if r.me == 0 {
		if dir, err = MakeScratch(r.Dir); err == nil {
			remove := func() { _ = os.RemoveAll(dir) }
			defer remove()
			defer context.AfterFunc(r.ctx, remove)() // MPI may never return here
		}
	}
	if err := agree(r.comm, err); err != nil {
		return err
	}
	names, err := rma.Allgather(untimed, r.comm, []byte(dir))
	if err != nil {
		return err
	}
	dir = string(names[0])
	if _, err := os.Stat(dir); agree(r.comm, err) != nil {
		r.note("Files and MPI-IO were not measured: give --dir a directory that all nodes share.")
		return nil
	}

	var methods []Method
	if r.wants(partFiles) {
		if methods = append(methods, FileCached); agree(r.comm, canDropCache(dir)) == nil {
			methods = append(methods, FileUncached)
		} else {
			r.note("Uncached files were not measured: the cache of --dir cannot be emptied.")
		}
	}
	if r.wants(partMPIIO) {
		methods = append(methods, MPIIO)
	}
	for range r.slowRepeats() {
		for _, method := range methods {
			if err := r.measureFile(method, dir); err != nil {
				return err
			}
		}
	}
	return nil
}

// MakeScratch makes a new directory under dir for the file baselines.
func MakeScratch(dir string) (string, error) {
	scratch, err := os.MkdirTemp(dir, "rmastore-bench-")
	if err != nil {
		return "", fmt.Errorf("--dir %s: %w", dir, errors.Unwrap(err))
	}
	return filepath.Abs(scratch)
}

// files is one way to keep the data on disk.
type files interface {
	write() error
	// prepare is what comes before a read, and is not timed.
	prepare(blocks engine.Range) error
	read(blocks engine.Range) error
	remove() error
}

// measureFile is one repeat of a file baseline: new files, written over, then read.
func (r *run) measureFile(method Method, dir string) error {
	var f files = filePerRank{run: r, dir: dir, uncached: method == FileUncached}
	if method == MPIIO {
		f = sharedFile{run: r, path: filepath.Join(dir, "shared")}
	}
	for _, op := range []Op{SubmitFirst, SubmitAgain} {
		r.rewrite()
		if err := r.measure(method, op, f.write, nil); err != nil {
			return err
		}
	}
	for _, op := range bulkLoads {
		blocks := r.request(op)
		if err := agree(r.comm, f.prepare(blocks)); err != nil {
			return err
		}
		err := r.measure(method, op, func() error { return f.read(blocks) }, func() error { return r.consumeRanges([]engine.Range{blocks}) })
		if err != nil {
			return err
		}
	}
	return agree(r.comm, f.remove())
}

// filePerRank keeps each rank's data in a file of its own. Uncached, a write
// waits for the disk, and a read finds nothing in the page cache.
type filePerRank struct {
	*run
	dir      string
	uncached bool
}

func (f filePerRank) path(rank int) string { return filepath.Join(f.dir, "rank-"+strconv.Itoa(rank)) }

func (f filePerRank) write() error {
	file, err := os.OpenFile(f.path(f.me), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if _, err = file.Write(f.input); err == nil && f.uncached {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

// each opens the files that hold blocks, and says what part of each goes where.
func (f filePerRank) each(blocks engine.Range, use func(file *os.File, offset int64, into []byte) error) error {
	output := f.output[:f.bytesOf(blocks.Count)]
	for position := int64(f.bytesOf(blocks.First)); len(output) > 0; {
		file, err := os.Open(f.path(int(position / f.PerRankBytes)))
		if err != nil {
			return err
		}
		offset := position % f.PerRankBytes
		bytes := min(f.PerRankBytes-offset, int64(len(output)))
		if err := errors.Join(use(file, offset, output[:bytes]), file.Close()); err != nil {
			return err
		}
		position, output = position+bytes, output[bytes:]
	}
	return nil
}

func (f filePerRank) prepare(blocks engine.Range) error {
	if !f.uncached {
		defer clear(f.output)
		return f.read(blocks) // on another node than the writer's, this is what caches it
	}
	return f.each(blocks, func(file *os.File, _ int64, _ []byte) error { return dropCache(file) })
}

func (f filePerRank) read(blocks engine.Range) error {
	return f.each(blocks, func(file *os.File, offset int64, into []byte) error {
		_, err := file.ReadAt(into, offset)
		return err
	})
}

func (f filePerRank) remove() error { return os.Remove(f.path(f.me)) }

// sharedFile keeps all the data in one file, through collective MPI-IO calls.
type sharedFile struct {
	*run
	path string
}

func (f sharedFile) transfers(blocks engine.Range) (list []bare.Transfer) {
	first, bytes := int64(f.bytesOf(blocks.First)), int64(f.bytesOf(blocks.Count))
	for done := int64(0); done < bytes; done += maxIOBytes {
		list = append(list, bare.Transfer{Local: done, Remote: first + done, Bytes: int32(min(bytes-done, maxIOBytes))})
	}
	return list
}

func (f sharedFile) write() error {
	return bare.WriteFile(f.comm, f.path, f.input, f.transfers(f.dataOf(f.me)))
}

func (sharedFile) prepare(engine.Range) error { return nil }

func (f sharedFile) read(blocks engine.Range) error {
	return bare.ReadFile(f.comm, f.path, f.output, f.transfers(blocks))
}

func (f sharedFile) remove() error {
	if f.me != 0 {
		return nil
	}
	return os.Remove(f.path)
}
