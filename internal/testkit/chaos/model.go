package main

import (
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
)

// A content is what one version must hold. It depends on the seed and the
// version's number alone, so a promoted spare can work it out too.
type content struct {
	data    []byte
	changed []engine.Range // since the version before; nil if all of it may have
}

type model struct {
	plan
	contents []content // by version number, from 1
}

const maxVersionBytes = 6 << 20

func (m *model) content(number uint64) content {
	for uint64(len(m.contents)) < number {
		m.contents = append(m.contents, m.next())
	}
	return m.contents[number-1]
}

func (m *model) next() content {
	number, size := uint64(len(m.contents)+1), uint64(m.config.BlockSize)
	random := m.random(1000 + number)
	if number == 1 || random.IntN(2) == 0 {
		blocks := 1 + random.Uint64N(maxVersionBytes/size)
		return content{data: pattern.New(m.seed<<8+number, 0, blocks*size)}
	}
	c := content{data: slices.Clone(m.contents[number-2].data)}
	blocks := uint64(len(c.data)) / size
	for range 1 + random.IntN(4) {
		first := random.Uint64N(blocks)
		r := engine.Range{First: first, Count: 1 + random.Uint64N(1+(blocks-first-1)/8)}
		pattern.Fill(c.data[r.First*size:r.End()*size], m.seed<<8+number, r.First*size)
		c.changed = append(c.changed, r)
	}
	return c
}
