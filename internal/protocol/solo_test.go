package protocol

import (
	"context"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/room"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// The paper's largest job, of which one rank runs here. The others are taken to
// say what it says, and messages and gets take no time and move no bytes.
const (
	crowd, crowdPerNode, crowdDead = 24_576, 48, 246
	soloist                        = 0 // which has all duties of a first rank
)

// solo is that rank's host.
type solo struct {
	fabric.Host
	facts fabric.Facts
	arena []byte
	// runs is what each rank submits, and tally what the others' tallies add up to.
	runs  func(rank int) []replica.Run
	tally replica.Tally
	// uneven says that the next meeting is a submit in which their patterns differ.
	uneven bool
	// faking is the time spent making up the others' messages.
	faking time.Duration
}

func newSolo(tb testing.TB, facts fabric.Facts) *solo {
	arena, err := unix.Mmap(-1, 0, 2<<30, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = unix.Munmap(arena) })
	facts.PageBytes, facts.WorldSize, facts.ReportsDeaths = 2<<20, crowd, true
	return &solo{facts: facts, arena: arena}
}

// threadTime is how long this thread has run, which other programs do not add to.
func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // fails only for a clock that does not exist
	return time.Duration(now.Nano())
}

// decompose says what the ranks will submit, which must be all of so many blocks.
func (h *solo) decompose(blocks uint64, runs func(rank int) []replica.Run) {
	all := replica.Contribution{Runs: []replica.Run{replica.RunOf(Range{Count: blocks})}}
	h.runs, h.tally = runs, all.Tally()
}

func (h *solo) world() fabric.Comm {
	defer h.fake(threadTime())
	members := make([]int, crowd)
	for id := range members {
		members[id] = id
	}
	return &soloComm{host: h, members: members, rank: soloist}
}

func (h *solo) fake(since time.Duration)              { h.faking += threadTime() - since }
func (h *solo) Facts() fabric.Facts                   { return h.facts }
func (*solo) Count(string) int                        { return 0 }
func (*solo) Random() uint64                          { return 1 }
func (*solo) Limits() []room.Limit                    { return nil }
func (h *solo) Reserve(uint64) (fabric.Memory, error) { return soloMemory(h.arena), nil }

func (h *solo) Scratch(bytes uint64) ([]byte, func(), error) {
	return h.arena[len(h.arena)-int(bytes):], func() {}, nil
}

func (h *solo) Depot(fabric.DepotName) (fabric.Depot, error) { return soloDepot{host: h}, nil }

type soloMemory []byte

func (m soloMemory) Bytes() []byte             { return m }
func (soloMemory) Commit(uint64, uint64) error { return nil }
func (soloMemory) Release(uint64, uint64)      {}
func (soloMemory) Free()                       {}

type soloDepot struct {
	fabric.Depot
	host *solo
}

func (d soloDepot) Reserve(bytes uint64) (fabric.Memory, error)  { return d.host.Reserve(bytes) }
func (soloDepot) ID() uint64                                     { return 1 << 63 }
func (soloDepot) Write(fabric.Entry) error                       { return nil }
func (soloDepot) MarkCommitted(int, uint64) error                { return nil }
func (soloDepot) Remove(int, uint64) error                       { return nil }
func (soloDepot) Orphans([]uint64) ([]fabric.Orphan, int, error) { return nil, 0, nil }

type soloComm struct {
	fabric.Comm
	host    *solo
	members []int
	rank    int
}

func (c *soloComm) Rank() int                           { return c.rank }
func (c *soloComm) Size() int                           { return len(c.members) }
func (c *soloComm) WorldRank(rank int) fabric.WorldRank { return fabric.WorldRank(c.members[rank]) }
func (*soloComm) Err() error                            { return nil }
func (*soloComm) Failed() []int                         { return nil }
func (*soloComm) Revoke()                               {}
func (c *soloComm) Dup() (fabric.Comm, error)           { return c, nil }

func (c *soloComm) Max(_ context.Context, words []uint64) error {
	if a, _ := unpack[agenda](bytesOf(words)); c.host.uneven && len(bytesOf(words)) == len(pack(nil, a)) {
		o, _ := unpack[offer](bytesOf(a.business[:]))
		o.pattern.most++
		copy(bytesOf(a.business[:]), pack(nil, o))
		copy(bytesOf(words), pack(nil, a))
	}
	return nil
}

// Shrink leaves out ranks of different nodes, which makes the most homes lose a copy.
func (c *soloComm) Shrink() (fabric.Comm, error) {
	defer c.host.fake(threadTime())
	living := slices.DeleteFunc(slices.Clone(c.members), func(id int) bool { return id%97 == 1 && id/97 < crowdDead })
	return &soloComm{host: c.host, members: living, rank: slices.Index(living, soloist)}, nil
}

// Allgather tells the kind of message by its length.
func (c *soloComm) Allgather(_ context.Context, mine []byte) ([][]byte, error) {
	h := c.host
	defer h.fake(threadTime())
	all, buffer := make([][]byte, len(c.members)), make([]byte, 0, len(c.members)*len(mine))
	other, tally := [1]introduction{}, [1]replica.Tally{h.tally}
	other[0], _ = unpack[introduction](mine)
	introduces := len(mine) == len(bytesOf(other[:]))
	for rank, id := range c.members {
		start := len(buffer)
		if introduces {
			other[0].node, other[0].domain = uint64(id/crowdPerNode), uint64(id/crowdPerNode)
			buffer = pack(buffer, other[:]...)
		} else {
			buffer, tally[0] = pack(pack(buffer, tally[:]...), h.runs(rank)...), replica.Tally{}
		}
		all[rank] = buffer[start:]
	}
	return all, nil
}

type soloAgreement uint16

func (soloAgreement) Test() (bool, error)                    { return true, nil }
func (a soloAgreement) Wait(context.Context) (uint16, error) { return uint16(a), nil }

func (*soloComm) StartAgree(flags uint16) (fabric.Agreement, error) { return soloAgreement(flags), nil }

type soloExchange struct{ fabric.Exchange }

func (soloExchange) Test() (bool, error)        { return true, nil }
func (soloExchange) Wait(context.Context) error { return nil }

func (*soloComm) StartExchange(int, []fabric.Message) (fabric.Exchange, error) {
	return soloExchange{}, nil
}

type soloWindow struct{ fabric.Window }

func (soloWindow) Get(context.Context, []fabric.Access) error { return nil }
func (soloWindow) Gets() (calls, bytes uint64)                { return 0, 0 }
func (soloWindow) Sync() error                                { return nil }
func (soloWindow) Immediate(int) bool                         { return false }
func (soloWindow) SetTimeLimit(time.Duration)                 {}

func (*soloComm) Expose(context.Context, []byte) (fabric.Window, error) { return soloWindow{}, nil }
