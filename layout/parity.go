package layout

import (
	"fmt"
	"strconv"
	"strings"
)

// maxWidth bounds K+M, so that a stripe's buffers stay a few MiB.
const maxWidth = 32

// Parity is a Reed–Solomon code. K consecutive ranges and M parity ranges form
// a stripe, of which any K give the others. The zero value is no parity.
type Parity struct{ K, M int }

// Check returns an error unless p is zero, or a code that a layout can have.
func (p Parity) Check() error {
	if p != (Parity{}) && (p.K < 1 || p.M < 1 || p.K > maxWidth-p.M) {
		return fmt.Errorf("parity %d+%d: want at least 1+1, and at most %d ranges in all", p.K, p.M, maxWidth)
	}
	return nil
}

// String returns "K+M", such as "4+2", or "" for no parity.
func (p Parity) String() string {
	if p == (Parity{}) {
		return ""
	}
	return fmt.Sprintf("%d+%d", p.K, p.M)
}

// MarshalText returns [Parity.String].
func (p Parity) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads what [Parity.String] writes, with any spaces around the numbers.
func (p *Parity) UnmarshalText(text []byte) error {
	if strings.TrimSpace(string(text)) == "" {
		*p = Parity{}
		return nil
	}
	first, second, _ := strings.Cut(string(text), "+")
	k, badK := strconv.ParseUint(strings.TrimSpace(first), 10, 31)
	m, badM := strconv.ParseUint(strings.TrimSpace(second), 10, 31)
	if badK != nil || badM != nil || k == 0 && m == 0 {
		return fmt.Errorf("parity %.40q: want K+M, such as 4+2", text)
	}
	read := Parity{int(k), int(m)}
	if err := read.Check(); err != nil {
		return err
	}
	*p = read
	return nil
}

// Parity returns the code that the layout was built with.
func (l *Layout) Parity() Parity { return l.parity }

// Width returns how many ranks hold the ranges of a home: K+M with parity, and
// otherwise the number of replicas.
func (l *Layout) Width() int { return len(l.ring.offset) }

// Stripe returns the stripe of a range, and its place there: below K for data,
// and from K for parity. Without parity each range is a stripe of its own.
func (l *Layout) Stripe(id uint64) (stripe uint64, place int) {
	k, m := uint64(l.parity.K), uint64(l.parity.M)
	switch {
	case k == 0:
		return id, 0
	case id < l.stripes*k:
		return id / k, int(id % k)
	}
	id -= l.stripes * k
	return id / m, int(k + id%m)
}

// InStripe is the inverse of [Layout.Stripe]. The ids of parity ranges follow
// those of the data. It reports false for a place past the end of the data,
// which the code takes for zeros and nobody stores.
func (l *Layout) InStripe(stripe uint64, place int) (id uint64, ok bool) {
	k, m, i := uint64(l.parity.K), uint64(l.parity.M), uint64(place)
	switch {
	case k == 0:
		return stripe, true
	case i < k:
		return stripe*k + i, stripe*k+i < l.ranges
	}
	return l.stripes*k + stripe*m + i - k, true
}
