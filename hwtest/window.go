package hwtest

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/rma"
)

// Each rank's window holds its pattern, two words for the sleep test, and room for puts.
const (
	patternBytes = 2 << 20
	stateOffset  = patternBytes
	alarmOffset  = stateOffset + 64
	inboxOffset  = patternBytes + 4096
	windowBytes  = 4 << 20

	// A burst is as many gets of chunkBytes as fill the landing.
	chunkBytes = 1 << 20
	burstBytes = 4 << 20
)

// fill writes the bytes from offset on of the sequence that seed stands for.
// Words all differ, so bytes from the wrong place or rank do not pass.
func fill(data []byte, seed int, offset uint64) {
	var word [8]byte
	for len(data) > 0 {
		x := (offset/8 + 1 + uint64(seed)<<40) * 0x9e3779b97f4a7c15
		binary.LittleEndian.PutUint64(word[:], x^x>>29)
		n := copy(data, word[offset%8:])
		data, offset = data[n:], offset+uint64(n)
	}
}

func (s *suite) expose() error {
	if s.alone(nameWindow) {
		return nil
	}
	// On a communicator of its own, a creation that fails on some ranks only
	// cannot be confused with the messages that say so.
	comm, err := s.comm.Dup()
	if err == nil {
		s.memory, err = rma.Alloc(windowBytes)
	}
	if err == nil {
		s.landing, err = rma.Alloc(burstBytes)
	}
	if err := s.meet(err); err != nil {
		return err
	}
	fill(s.memory[:patternBytes], s.comm.Rank(), 0)
	s.window, err = comm.Expose(forever, s.memory)
	if err == nil {
		err = s.window.Sync()
	}
	if err := s.meet(err); err != nil {
		return err
	}
	s.note(pass(nameWindow, fmt.Sprintf("every rank exposes %s of its own memory", humanize.IBytes(windowBytes))))
	return nil
}

func (s *suite) conceal() error {
	if s.window == nil {
		return nil
	}
	err := s.window.Free()
	if err == nil {
		err = errors.Join(rma.Free(s.memory), rma.Free(s.landing))
	}
	return s.meet(err)
}

// burst gets burstBytes from holder in one batch.
func (s *suite) burst(holder int) error {
	var batch [burstBytes / chunkBytes]rma.Access
	for i := range batch {
		at := i * chunkBytes
		batch[i] = rma.Access{Data: s.landing[at:][:chunkBytes], Rank: holder, Offset: uint64(at % patternBytes)}
	}
	return s.window.Get(forever, batch[:]...)
}
