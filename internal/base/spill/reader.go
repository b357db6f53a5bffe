package spill

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
)

const (
	maxOpenParts = 32
	// maxCachedChunks bounds the manifest's cache at 1 MiB.
	maxCachedChunks = 256
)

// Reader reads a sealed spill. It is safe for concurrent use, one call at a
// time. Its memory does not grow with the spill, and it holds at most 34 files
// open. Errors about a file are, or wrap, a [*FileError].
type Reader struct {
	path     string
	manifest *file

	mu     sync.Mutex
	closed bool
	parts  []*file           // open parts, most recently used last
	cached map[uint64][]byte // verified chunks of the manifest
}

// Open opens the spill with v's Number and ID; other fields are ignored. It
// reads only the manifest's header. With no manifest, the error is both
// [ErrUnsealed] and [fs.ErrNotExist].
func Open(dir string, v Version) (*Reader, error) {
	return open(spillPath(dir, v), v)
}

func open(path string, v Version) (*Reader, error) {
	manifest, err := openFile(path, v, manifestPart)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &FileError{Path: path, Err: unsealedError{}}
	}
	if err != nil {
		return nil, err
	}
	return &Reader{path: path, manifest: manifest, cached: map[uint64][]byte{}}, nil
}

type unsealedError struct{}

func (unsealedError) Error() string   { return ErrUnsealed.Error() }
func (unsealedError) Unwrap() []error { return []error{ErrUnsealed, fs.ErrNotExist} }

// Version returns the version in full.
func (r *Reader) Version() Version { return r.manifest.Version }

// ReadAt fills p with the stream's bytes from offset on. It verifies them before
// they reach p, so after an error p is incomplete but holds nothing corrupt. It
// reads less than 8 KiB more than asked from each extent that it touches.
func (r *Reader) ReadAt(p []byte, offset uint64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return fileError(r.path, fs.ErrClosed)
	}
	if size := r.manifest.Bytes; offset > size || uint64(len(p)) > size-offset {
		return fmt.Errorf("%s: %d bytes at %d pass the stream's end at %d", r.path, len(p), offset, size)
	}
	if len(p) == 0 {
		return nil
	}
	i, err := r.search(offset)
	if err != nil {
		return err
	}
	for ; len(p) > 0; i++ {
		next, err := r.piece(i)
		if err != nil {
			return err
		}
		if offset < next.offset || offset >= next.end || next.part >= uint32(r.manifest.Parts) || next.position > maxBytes {
			return r.manifest.corruptf("route %d is impossible", i)
		}
		part, err := r.part(int(next.part))
		if err != nil {
			return err
		}
		n := min(uint64(len(p)), next.end-offset)
		if err := part.readAt(p[:n], part.dataStart()+next.position+offset-next.offset); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

// search returns the number of the last route that starts at or before offset.
func (r *Reader) search(offset uint64) (uint64, error) {
	low, high := uint64(0), r.manifest.extents
	for high-low > 1 {
		middle := low + (high-low)/2
		found, err := r.piece(middle)
		if err != nil {
			return 0, err
		}
		if found.offset <= offset {
			low = middle
		} else {
			high = middle
		}
	}
	return low, nil
}

// piece reads the i-th route, and the start of the next, where it ends.
func (r *Reader) piece(i uint64) (piece, error) {
	var raw [routeBytes + 8]byte
	want := raw[:]
	if i+1 == r.manifest.extents {
		le.PutUint64(raw[routeBytes:], r.manifest.Bytes)
		want = raw[:routeBytes]
	}
	err := r.readManifest(want, r.manifest.routesStart()+i*routeBytes)
	return piece{route{le.Uint64(raw[0:]), le.Uint64(raw[8:]), le.Uint32(raw[16:])}, le.Uint64(raw[routeBytes:])}, err
}

// readManifest fills p from the manifest's body, through the cache.
func (r *Reader) readManifest(p []byte, offset uint64) error {
	bodyBytes := r.manifest.bodyBytes()
	if offset+uint64(len(p)) > bodyBytes {
		return r.manifest.corruptf("the routes end early")
	}
	for len(p) > 0 {
		start := offset - offset%chunkBytes
		data, ok := r.cached[start]
		if !ok {
			data = make([]byte, min(chunkBytes, bodyBytes-start))
			if err := r.manifest.readAt(data, start); err != nil {
				return err
			}
			if len(r.cached) == maxCachedChunks {
				clear(r.cached)
			}
			r.cached[start] = data
		}
		n := copy(p, data[offset-start:])
		p, offset = p[n:], offset+uint64(n)
	}
	return nil
}

// part returns an open part, which stays open until the next call at least.
func (r *Reader) part(part int) (*file, error) {
	if i := slices.IndexFunc(r.parts, func(f *file) bool { return f.part == part }); i >= 0 {
		f := r.parts[i]
		r.parts = append(slices.Delete(r.parts, i, i+1), f)
		return f, nil
	}
	f, err := r.openPart(part)
	if err != nil {
		return nil, err
	}
	if len(r.parts) == maxOpenParts {
		r.parts[0].close()
		r.parts = slices.Delete(r.parts, 0, 1)
	}
	r.parts = append(r.parts, f)
	return f, nil
}

// openPart opens a part and checks that it is the one that was sealed.
func (r *Reader) openPart(part int) (*file, error) {
	var sum [sumBytes]byte
	if err := r.readManifest(sum[:], uint64(part)*sumBytes); err != nil {
		return nil, err
	}
	f, err := openFile(r.path, r.manifest.Version, part)
	if err != nil {
		return nil, err
	}
	if f.headerSum != le.Uint64(sum[:]) {
		f.close()
		return nil, f.corruptf("not the part that the manifest lists")
	}
	return f, nil
}

// Verify checks every byte of the share-th of `of` shares of the parts, and of
// the manifest, so that `of` ranks check a spill between them. The error joins
// one [*FileError] for each damaged file, or is the context's.
func (r *Reader) Verify(ctx context.Context, share, of int) error {
	if share < 0 || share >= of {
		return fmt.Errorf("verify %s: no share %d among %d", r.path, share, of)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return fileError(r.path, fs.ErrClosed)
	}
	found := damage{}
	found.add(r.manifest.verify(ctx, share, of))
	first, end := shareOf(uint64(r.manifest.Parts), share, of)
	for part := first; part < end && ctx.Err() == nil; part++ {
		f, err := r.openPart(int(part))
		if err == nil {
			err = verifyAndClose(ctx, f)
		}
		found.add(err)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return found.join()
}

// Close releases the reader's files. Closing twice is harmless.
func (r *Reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range r.parts {
		f.close()
	}
	r.manifest.close()
	r.closed, r.parts, r.cached = true, nil, nil
	return nil
}
