package protocol

import (
	"context"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// The paper's largest job, of which one rank runs here. The others are assumed
// to say what it says, and messages and gets take no time and move no bytes.
const (
	crowd, crowdPerNode, crowdDead = 24_576, 48, 246
	crowdBlock, crowdBlocks        = 64, 1 << 20 // 64 MiB a rank
	soloist                        = 1234
)

// solo is that rank's host. faking is the time spent making up the others' messages.
type solo struct {
	fabric.Host
	faking time.Duration
	arena  []byte
}

func (*solo) Facts() fabric.Facts {
	return fabric.Facts{Node: "node" + strconv.Itoa(soloist/crowdPerNode), PageBytes: 2 << 20, WorldSize: crowd, ReportsDeaths: true}
}
func (*solo) Count(string) int { return 0 }
func (*solo) Random() uint64   { return 1 }
func (h *solo) Scratch(bytes uint64) ([]byte, func(), error) {
	return h.arena[len(h.arena)-int(bytes):], func() {}, nil
}
func (h *solo) Reserve(uint64) (fabric.Memory, error) { return soloMemory(h.arena), nil }

type soloMemory []byte

func (m soloMemory) Bytes() []byte             { return m }
func (soloMemory) Commit(uint64, uint64) error { return nil }
func (soloMemory) Release(uint64, uint64)      {}
func (soloMemory) Free()                       {}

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
func (*soloComm) Max(context.Context, []uint64) error   { return nil }
func (c *soloComm) Dup() (fabric.Comm, error)           { return c, nil }

func (c *soloComm) fake(since time.Time) { c.host.faking += time.Since(since) }

func (c *soloComm) Shrink() (fabric.Comm, error) {
	defer c.fake(time.Now())
	living := slices.DeleteFunc(slices.Clone(c.members), func(id int) bool { return id%97 == 0 && id/97 < crowdDead })
	return &soloComm{host: c.host, members: living, rank: slices.Index(living, soloist)}, nil
}

// Allgather tells the kind of message by its length.
func (c *soloComm) Allgather(_ context.Context, mine []byte) ([][]byte, error) {
	defer c.fake(time.Now())
	all := make([][]byte, len(c.members))
	for rank, id := range c.members {
		switch len(mine) {
		case 0:
		case len(pack(nil, introduction{})):
			other, _ := unpack[introduction](mine)
			other.node, other.domain = uint64(id/crowdPerNode), uint64(id/crowdPerNode)
			all[rank] = pack(nil, other)
		default:
			other, _ := replica.Describe(crowdShare(rank), crowdBlock)
			all[rank] = pack(pack(nil, other.Tally()), other.Runs...)
		}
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
func (soloWindow) Sync() error                                { return nil }
func (soloWindow) Immediate(int) bool                         { return false }
func (soloWindow) SetTimeLimit(time.Duration)                 {}

func (*soloComm) Expose(context.Context, []byte) (fabric.Window, error) { return soloWindow{}, nil }

var crowdData = make([]byte, crowdBlock*crowdBlocks)

func crowdShare(rank int) []replica.Blocks {
	return []replica.Blocks{{First: uint64(rank) * crowdBlocks, Data: crowdData}}
}

// BenchmarkOneRankOfMany reports the processor time of each call on one rank of
// 24,576, without checksums and copies, which do not depend on the rank count.
func BenchmarkOneRankOfMany(b *testing.B) {
	arena, err := unix.Mmap(-1, 0, 2<<30, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = unix.Munmap(arena) })
	ctx, host, world := context.Background(), &solo{arena: arena}, make([]int, crowd)
	for id := range world {
		world[id] = id
	}
	times := map[string][]time.Duration{}
	measure := func(name string, call func() error) {
		host.faking = 0
		start := time.Now()
		if err := call(); err != nil {
			b.Fatal(name, ": ", err)
		}
		times[name] = append(times[name], time.Since(start)-host.faking)
	}
	for b.Loop() {
		var (
			store  *Store
			change Change
		)
		submit := func() error {
			_, err := store.Submit(ctx, crowdShare(soloist)...)
			return err
		}
		measure("open", func() (err error) {
			store, err = Open(host, &soloComm{host: host, members: world, rank: soloist}, Config{BlockSize: crowdBlock, NoChecksums: true})
			return err
		})
		measure("first-submit", submit)
		for range 5 {
			measure("steady-submit", submit)
		}
		measure("recover", func() (err error) {
			change, err = store.Recover(ctx)
			return err
		})
		if len(change.Lost) != crowdDead || len(change.ShareOf(store)) == 0 {
			b.Fatalf("%d ranks were lost, and this one's share is %v", len(change.Lost), change.ShareOf(store))
		}
		measure("load", func() error {
			return store.Load(ctx, change.ShareOf(store), func(bytes uint64) ([]byte, error) { return crowdData[:bytes], nil })
		})
		measure("repair", func() error { return store.Repair(ctx) })
	}
	for name, list := range times {
		slices.Sort(list)
		b.ReportMetric(list[len(list)/2].Seconds()*1e3, "ms/"+name)
	}
}
