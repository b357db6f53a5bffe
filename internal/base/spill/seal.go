package spill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
)

// Seal writes v's manifest if all its parts are there, and reports whether the
// spill is now sealed. Parts that do not tile the stream exactly are an error.
// Any number of processes may call it at any time: all write the same bytes.
// While parts are missing it costs a few look-ups and returns false, nil.
func Seal(dir string, v Version) (sealed bool, err error) {
	err = seal(spillPath(dir, v), v)
	if errors.Is(err, fs.ErrNotExist) { // Not written yet, or pruned meanwhile.
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("seal version %d: %w", v.Number, err)
	}
	return true, nil
}

func seal(path string, v Version) error {
	if err := v.validate(); err != nil {
		return err
	}
	if done, err := isSealed(path, v); done || err != nil {
		return err
	}
	written, err := lastWritten(path, v.Parts)
	if err != nil {
		return err
	}
	sums, routes, err := gatherRoutes(path, v)
	if err != nil {
		return err
	}
	// Reading every index takes long enough for another process to have finished.
	if done, err := isSealed(path, v); done || err != nil {
		return err
	}
	// A part can be visible before its writer has made its name durable.
	if err := errors.Join(atomicfile.SyncDir(path), atomicfile.SyncDir(filepath.Dir(path))); err != nil {
		return err
	}
	h := header{Version: v, part: manifestPart, extents: uint64(len(routes)), written: written}
	return atomicfile.Write(filepath.Join(path, manifestName), func(out io.Writer) error {
		body := newBodyWriter(context.Background(), out, h)
		body.write(sums)
		var raw [routeBytes]byte
		for _, r := range routes {
			le.PutUint64(raw[0:], r.offset)
			le.PutUint64(raw[8:], r.position)
			le.PutUint32(raw[16:], r.part)
			body.write(raw[:])
		}
		return body.finish()
	})
}

// isSealed reports whether v has a durable manifest. A torn one counts as none.
func isSealed(path string, v Version) (bool, error) {
	manifest, err := openFile(path, v, manifestPart)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer manifest.close()
	if manifest.Version != v {
		return false, fmt.Errorf("%s describes %+v, not %+v", manifest.path, manifest.Version, v)
	}
	return true, atomicfile.SyncDir(path)
}

// lastWritten returns the latest of the parts' modification times, or fails at
// the first missing part. It looks in scattered order: p ranks that finish one
// after another then make about p·ln p look-ups in all, where a scan makes p²/2.
func lastWritten(path string, parts int) (unixNano int64, err error) {
	const stride = 2654435761 // A prime above maxParts, so every part is visited.
	part := rand.IntN(parts)
	for range parts {
		info, err := os.Stat(filepath.Join(path, partName(part)))
		if err != nil {
			return 0, err
		}
		unixNano = max(unixNano, info.ModTime().UnixNano())
		part = int((int64(part) + stride) % int64(parts))
	}
	return unixNano, nil
}

// gatherRoutes returns the parts' header checksums, encoded, and their extents
// in stream order, having checked that those cover every byte once.
func gatherRoutes(path string, v Version) (sums []byte, routes []piece, err error) {
	for part := range v.Parts {
		f, err := openFile(path, v, part)
		if err != nil {
			return nil, nil, err
		}
		spans, err := f.index()
		f.close()
		if err != nil {
			return nil, nil, err
		}
		if f.Version != v {
			return nil, nil, fmt.Errorf("%s describes %+v, not %+v", f.path, f.Version, v)
		}
		sums = le.AppendUint64(sums, f.headerSum)
		var position uint64
		for _, s := range spans {
			routes = append(routes, piece{route{s.offset, position, uint32(part)}, s.offset + s.length})
			position += s.length
		}
	}
	slices.SortFunc(routes, func(a, b piece) int { return cmp.Compare(a.offset, b.offset) })
	var last piece
	for _, r := range routes {
		if r.offset < last.end {
			return nil, nil, fmt.Errorf("parts %d and %d both hold byte %d", last.part, r.part, r.offset)
		}
		if r.offset > last.end {
			return nil, nil, fmt.Errorf("no part holds bytes %d to %d", last.end, r.offset-1)
		}
		last = r
	}
	if last.end < v.Bytes {
		return nil, nil, fmt.Errorf("no part holds bytes %d to %d", last.end, v.Bytes-1)
	}
	return sums, routes, nil
}
