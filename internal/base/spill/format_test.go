package spill

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
)

const samplePath = "testdata/format1/v00000007-0123456789abcdef"

// sample is what testdata/format1 holds: three blocks of varying length, in two
// parts and an empty one. The files there must never be regenerated.
func sample() fixture {
	stream, _ := binary.Append(nil, le, []uint64{0, 5, 5, 4505})
	stream = append(append(stream, "first"...), bytes.Repeat([]byte("the third"), 500)...)
	return fixture{
		Version: Version{Number: 7, ID: 0x0123456789abcdef, Blocks: 3, Bytes: 4537, Length: 4505, Parts: 3},
		stream:  stream,
		parts:   [][]Extent{{{0, stream[:16]}, {37, stream[37:]}}, nil, {{16, stream[16:37]}}},
	}
}

func TestFormat1SampleIsStillReadAndWritten(t *testing.T) {
	f := sample()
	entry := wantNumbers(t, filepath.Dir(samplePath), 7)[0]
	must(t, entry.Err)
	must(t, f.load(t, filepath.Dir(samplePath)))

	dir := t.TempDir()
	path := spillPath(dir, f.Version)
	for part := range f.Parts {
		f.write(t, dir, part)
		must(t, os.Chtimes(filepath.Join(path, partName(part)), time.Time{}, time.Unix(1_700_000_000, 0)))
	}
	_, err := Seal(dir, f.Version)
	must(t, err)
	for part := manifestPart; part < f.Parts; part++ {
		if name := fileName(part); !bytes.Equal(read(t, path+"/"+name), read(t, samplePath+"/"+name)) {
			t.Errorf("%s is no longer written as in format 1", name)
		}
	}
}

func TestHugeClaimsAllocateNothing(t *testing.T) {
	v := Version{Blocks: 1 << 50, BlockSize: 1, Bytes: 1 << 50, Parts: 1}
	h := header{Version: v, extents: 1 << 28, dataBytes: 1 << 28}
	for _, size := range []uint64{headerBytes, h.fileBytes()} { // The second is a sparse file.
		dir := t.TempDir()
		path := filepath.Join(spillPath(dir, v), partName(0))
		must(t, os.Mkdir(filepath.Dir(path), 0o777))
		must(t, os.WriteFile(path, h.encode(), 0o666))
		must(t, os.Truncate(path, int64(size)))
		var err error
		if n := allocatedBy(func() { _, err = Seal(dir, v) }); !errors.Is(err, ErrCorrupt) || n > 1<<20 {
			t.Errorf("allocated %d bytes and returned %v", n, err)
		}
	}
}

// FuzzFile replaces one file of the sample. Checksums would stop nearly every
// mutation at the door, so it recomputes them and the parsers behind are reached.
func FuzzFile(f *testing.F) {
	v := sample().Version
	dir := f.TempDir()
	path := spillPath(dir, v)
	must(f, os.CopyFS(path, os.DirFS(samplePath)))
	for part := manifestPart; part < v.Parts; part++ {
		file, err := openFile(path, v, part)
		must(f, err)
		body := make([]byte, file.bodyBytes())
		must(f, file.readAt(body, 0))
		file.close()
		f.Add(uint8(part+1), append(file.encode(), body...))
	}
	f.Fuzz(func(t *testing.T, which uint8, content []byte) {
		part := int(which)%(v.Parts+1) - 1
		target := filepath.Join(path, fileName(part))
		original := read(t, target)
		defer func() { must(t, os.WriteFile(target, original, 0o666)) }()
		must(t, os.WriteFile(target, reframe(t, content), 0o666))

		if file, err := openFile(path, v, part); err == nil {
			if part != manifestPart {
				_, _ = file.index()
			}
			file.close()
		}
		entries, err := List(dir)
		must(t, err)
		if _, err := Check(t.Context(), entries[0]); err != nil && !errors.Is(err, ErrNewerFormat) {
			t.Fatal(err)
		}
		r, err := Open(dir, v)
		if err != nil {
			return
		}
		defer func() { must(t, r.Close()) }()
		size := r.Version().Bytes
		for _, offset := range []uint64{0, size / 2, size - min(size, 1)} {
			err := r.ReadAt(make([]byte, min(size-offset, 8192)), offset)
			if _, named := errors.AsType[*FileError](err); err != nil && !named {
				t.Fatal("the error names no file:", err)
			}
		}
	})
}

// reframe turns a header and a bare body into a file with valid checksums.
func reframe(t *testing.T, content []byte) []byte {
	if len(content) < headerBytes {
		return content
	}
	raw, body := resum(bytes.Clone(content)), content[headerBytes:]
	h, err := decodeHeader(raw)
	if err != nil {
		return raw
	}
	if !bytes.Equal(h.encode(), raw) {
		t.Fatalf("header %x does not survive decoding", raw)
	}
	if h.part != manifestPart && h.dataStart() <= uint64(len(body)) {
		h.indexSum = xxh3.Hash(body[:h.dataStart()])
	}
	var out bytes.Buffer
	w := newBodyWriter(context.Background(), &out, h)
	w.write(body)
	must(t, w.finish())
	return out.Bytes()
}
