package drill

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/rma"
)

// pieceBytes is about how much a rank reads or loads at a time, and so all the
// memory that it needs beside its copies once the file is stored.
const pieceBytes = 16 << 20

// A part is the run of the file that one rank submits.
type part struct {
	Blocks engine.Range
	Digest [sha256.Size]byte // taken as it was read
}

// span returns where blocks are in the file, whose last block may be short.
func (r *rank) span(blocks engine.Range) (offset, bytes uint64) {
	size, block := r.report.Bytes, r.report.BlockSize
	offset = min(blocks.First*block, size)
	return offset, min(blocks.End()*block, size) - offset
}

// allocate makes the buffer for loads.
func (r *rank) allocate() (err error) {
	block := r.report.BlockSize
	r.buffer, err = rma.Alloc(int(max(min(r.report.Bytes, pieceBytes)/block, 1) * block))
	return err
}

// submit stores the file. It is the only step that reads it.
func (r *rank) submit(ctx context.Context) (err error) {
	blocks, ranks, me := (r.report.Bytes+r.report.BlockSize-1)/r.report.BlockSize, uint64(r.Ranks), uint64(r.me)
	first := func(rank uint64) uint64 { return rank*(blocks/ranks) + min(rank, blocks%ranks) }
	mine := part{Blocks: engine.Range{First: first(me), Count: first(me+1) - first(me)}}
	offset, bytes := r.span(mine.Blocks)

	start := time.Now()
	memory, err := rma.Alloc(int(max(bytes, 1)))
	if err == nil {
		defer func() { err = errors.Join(err, rma.Free(memory)) }()
		mine.Digest, err = r.readPart(ctx, memory[:bytes], offset)
	}
	if err == nil {
		err = r.allocate()
	}
	if r.parts, err = gather(ctx, r.store.Comm(), mine, err); err != nil {
		return err
	}
	r.report.ReadMS = milliseconds(time.Since(start))

	r.meter.step("Storing the copies", 0)
	var runs []engine.Blocks
	if bytes > 0 {
		runs = append(runs, engine.Blocks{First: mine.Blocks.First, Data: memory[:bytes], ShortLast: mine.Blocks.End() == blocks})
	}
	start = time.Now()
	version, err := r.store.Submit(ctx, runs...)
	if err != nil {
		return err
	}
	r.report.SubmitMS, r.report.Blocks = milliseconds(time.Since(start)), version.Blocks
	r.report.Replicas, r.report.Parity = version.Replicas, version.Parity
	r.report.Domains, r.report.DomainTolerance = version.Domains, version.DomainTolerance
	held := []uint64{r.store.Stats().MemoryBytes}
	err = rma.Allreduce(ctx, r.store.Comm(), rma.Sum, held)
	r.report.StoredBytes = held[0]
	return err
}

func (r *rank) readPart(ctx context.Context, data []byte, offset uint64) (digest [sha256.Size]byte, err error) {
	file, _, err := openRegular(r.File)
	if err != nil {
		return digest, err
	}
	defer func() { _ = file.Close() }()
	resized := fmt.Errorf("%s does not have the %d bytes that its size gave: is it being written?", r.File, r.report.Bytes)
	hash := sha256.New()
	r.meter.step("Reading "+r.File, uint64(len(data)))
	for done := 0; done < len(data) && ctx.Err() == nil; done += pieceBytes {
		piece := data[done:min(done+pieceBytes, len(data))]
		if _, err := file.ReadAt(piece, int64(offset)+int64(done)); errors.Is(err, io.EOF) {
			return digest, resized
		} else if err != nil {
			return digest, err
		}
		hash.Write(piece)
		r.meter.advance(uint64(len(piece)))
	}
	if n, _ := file.ReadAt(make([]byte, 1), int64(r.report.Bytes)); n > 0 {
		return digest, resized
	}
	return [sha256.Size]byte(hash.Sum(nil)), ctx.Err()
}

func (r *rank) spill(ctx context.Context) error {
	r.meter.step("Spilling to "+r.SpillDir, 0)
	start := time.Now()
	if err := r.store.Spill(ctx); err != nil {
		return err
	}
	if err := r.store.Flush(ctx); err != nil {
		return err
	}
	r.report.Spill = &Spill{Dir: r.SpillDir, Version: r.store.Versions()[0].Number, MS: milliseconds(time.Since(start))}
	return nil
}

// loadPieces loads ranges through the buffer, as many at a time as fit, and
// hands each piece to use together with the blocks that it lacks.
func (r *rank) loadPieces(ctx context.Context, ranges []engine.Range, use func(piece []byte, lost []engine.Range) error) error {
	var batch []engine.Range
	var blocks, bytes uint64
	flush := func() error {
		// A context that can end would send emulated gets through a staging buffer.
		err := r.store.Load(context.WithoutCancel(ctx), r.buffer, batch...)
		var lost []engine.Range
		if loss, isLoss := errors.AsType[*engine.LostError](err); isLoss {
			lost = loss.Ranges
		} else if err != nil {
			return err
		}
		err = errors.Join(use(r.buffer[:bytes], lost), ctx.Err())
		batch, blocks, bytes = batch[:0], 0, 0
		return err
	}
	room := uint64(len(r.buffer)) / r.report.BlockSize
	for _, rest := range ranges {
		for rest.Count > 0 {
			next := engine.Range{First: rest.First, Count: min(rest.Count, room-blocks)}
			_, more := r.span(next)
			batch, blocks, bytes = append(batch, next), blocks+next.Count, bytes+more
			rest = engine.Range{First: next.End(), Count: rest.Count - next.Count}
			if blocks == room {
				if err := flush(); err != nil {
					return err
				}
			}
		}
	}
	if blocks == 0 {
		return nil
	}
	return flush()
}

// readBack loads the whole file, and writes it out if it is wanted and good.
func (r *rank) readBack(ctx context.Context) (err error) {
	start, before := time.Now(), r.store.Stats()
	switch {
	case r.Out == "":
		r.meter.step("Verifying", r.report.Bytes)
		err = r.verify(ctx, io.Discard)
	case r.Staging != "":
		err = r.writeStaging(ctx)
	default:
		err = r.writeOut(ctx)
	}
	if r.report.Verified {
		r.report.Out = r.Out
	}
	r.report.ReadBack = r.readsSince(before, time.Since(start))
	return err
}

func (r *rank) writeStaging(ctx context.Context) error {
	file, err := os.OpenFile(r.Staging, os.O_WRONLY, 0)
	if err == nil {
		r.meter.step("Verifying and writing "+r.Out, r.report.Bytes)
		err = errors.Join(r.verify(ctx, file), file.Close())
	}
	if failure, ok := errors.AsType[*os.PathError](err); ok {
		return fmt.Errorf("cannot write %s from %s: %w", r.Out, rma.Library().Host, failure.Err)
	}
	return err
}

func (r *rank) writeOut(ctx context.Context) error {
	file, err := atomicfile.Create(r.Out)
	if err != nil {
		return err
	}
	defer file.Discard()
	r.meter.step("Verifying and writing "+r.Out, r.report.Bytes)
	if err := r.verify(ctx, file); err != nil || !r.report.Verified {
		return err
	}
	return file.Commit()
}

// verify loads every part and compares it with its digest. After a loss it
// stops writing, and goes on only to list all that is lost.
func (r *rank) verify(ctx context.Context, out io.Writer) error {
	for _, part := range r.parts {
		hash := sha256.New()
		err := r.loadPieces(ctx, []engine.Range{part.Blocks}, func(piece []byte, lost []engine.Range) error {
			r.meter.advance(uint64(len(piece)))
			for _, blocks := range lost {
				r.noteLoss(blocks)
			}
			if len(r.report.Lost) > 0 {
				return nil
			}
			hash.Write(piece)
			_, err := out.Write(piece)
			return err
		})
		if err != nil {
			return err
		}
		if len(r.report.Lost) == 0 && [sha256.Size]byte(hash.Sum(nil)) != part.Digest {
			offset, bytes := r.span(part.Blocks)
			return fmt.Errorf("NOT verified: the %d bytes from offset %d came back different from those stored", bytes, offset)
		}
	}
	r.report.Verified = len(r.report.Lost) == 0
	return nil
}

// noteLoss adds blocks that come after all those noted so far.
func (r *rank) noteLoss(blocks engine.Range) {
	lost := r.report.Lost
	if last := len(lost) - 1; last >= 0 && lost[last].End() == blocks.First {
		blocks, lost = engine.Range{First: lost[last].First, Count: lost[last].Count + blocks.Count}, lost[:last]
	}
	offset, bytes := r.span(blocks)
	r.report.Lost = append(lost, LostRange{Range: blocks, Offset: offset, Bytes: bytes})
}

// readsSince says what this rank has read since its counts were before.
func (r *rank) readsSince(before engine.Stats, took time.Duration) Reads {
	now := r.store.Stats()
	reads := Reads{Rank: r.me, DiskBytes: now.DiskBytes - before.DiskBytes, From: []Source{}, MS: milliseconds(took)}
	reads.RebuiltBytes = now.RebuiltBytes - before.RebuiltBytes
	reads.Bytes = now.LocalBytes - before.LocalBytes + now.RemoteBytes - before.RemoteBytes + reads.DiskBytes + reads.RebuiltBytes
	earlier := map[rma.WorldRank]uint64{}
	for _, source := range before.Sources {
		earlier[source.Rank] = source.Bytes
	}
	for _, source := range now.Sources {
		if bytes := source.Bytes - earlier[source.Rank]; bytes > 0 {
			reads.From = append(reads.From, Source{Rank: int(source.Rank), Bytes: bytes})
		}
	}
	return reads
}
