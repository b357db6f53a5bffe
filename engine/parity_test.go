package engine

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/rma"
)

var fourAndTwo = Parity{K: 4, M: 2}

// dealt returns this rank's part of pattern seed, of which the ranks get runs of
// so many blocks in turn.
func (r *rank) dealt(seed, blocks, run uint64) (mine []Blocks) {
	for first := uint64(r.Comm().Rank()) * run; first < blocks; first += run * uint64(r.Comm().Size()) {
		mine = append(mine, r.blocks(seed, Range{First: first, Count: min(run, blocks-first)}))
	}
	return mine
}

// crumbled returns this rank's even part of pattern seed, in runs of so many blocks.
func (r *rank) crumbled(seed, blocks, run uint64) (mine []Blocks) {
	share := r.share(blocks)
	for first := share.First; first < share.End(); first += run {
		mine = append(mine, r.blocks(seed, Range{First: first, Count: min(run, share.End()-first)}))
	}
	return mine
}

// doomedOfEight works out what 4+2 on eight ranks of one node loses with the
// victims, from where each stripe starts. Every stripe must be full.
func (r *rank) doomedOfEight(victims ...int) (lost []Range) {
	var home, place int
	r.eachRange(func(span Range, holders []rma.WorldRank) {
		if place%4 == 0 {
			home = int(holders[0])
		}
		place++
		dead := 0
		for _, offset := range []int{0, 1, 2, 4, 5, 6} {
			if slices.Contains(victims, (home+offset)%8) {
				dead++
			}
		}
		if dead > 2 && slices.Contains(victims, int(holders[0])) {
			lost = append(lost, span)
		}
	})
	return merged(lost)
}

func TestParitySurvivesTwoDeathsAndListsWhatThreeLose(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 8, Dies: []int{0, 1, 5}}, func(r *rank) {
		const blocks, odd = 1 << 15, 20_011
		config := Config{BlockSize: 64, Parity: fourAndTwo}
		spilling := config
		spilling.SpillDir = mpitest.Dir(r.T)
		r.open(config)
		want := Version{Number: 1, Blocks: blocks, Bytes: blocks * 64, Replicas: 1, Domains: 1, Parity: fourAndTwo}
		r.equal("version", r.submit(1, blocks), want)
		doomed := r.doomedOfEight(0, 1, 5)

		rows, pieces, unverified := must(r.Sibling(spilling))(r), must(r.Sibling(config))(r), config
		must(rows.Submit(background, r.dealt(2, odd, 3)...))(r)
		pending := must(pieces.Start(background, r.crumbled(3, odd, 50)...))(r)
		for !pending.Done() {
			time.Sleep(100 * time.Microsecond)
		}
		must(pending.Wait(background))(r)
		unverified.NoChecksums = true
		bare, ragged := must(r.Sibling(unverified))(r), must(r.Sibling(Config{BlockSize: VariableSize, Parity: fourAndTwo}))(r)
		must(bare.Submit(background, r.dealt(4, odd, 700)...))(r)
		must(ragged.Submit(background, raggedBlocks(r.share(900))))(r)
		r.expect(r.Store, 1, all(blocks))
		r.equal("rebuilt with no deaths", r.Stats().RebuiltBytes, uint64(0))

		r.lose(0, 5)
		var unheld []Range
		r.eachRange(func(span Range, holders []rma.WorldRank) {
			if len(holders) == 0 {
				unheld = append(unheld, span)
			}
		})
		r.expect(r.Store, 1, all(blocks))
		r.equal("rebuilt", r.Stats().RebuiltBytes, uint64(blocks*64/4))
		before := r.Stats()
		r.expect(r.Store, 1, Range{First: unheld[0].First + 70, Count: 1})
		if after := r.Stats(); after.GetBytes+after.DirectBytes-before.GetBytes-before.DirectBytes > 4*(granuleBytes+16) {
			r.Fatalf("one block took more than four granules: from %+v to %+v", before, after)
		}
		r.expect(rows, 2, all(odd))
		r.expect(pieces, 3, all(odd))
		r.expect(bare, 4, all(odd))
		r.equal("blocks of varying length", bytes.Equal(must(LoadAppend(background, ragged, []byte(nil), all(900)))(r), raggedBlocks(all(900)).Data), true)
		r.spillNow(rows)

		r.lose(1)
		got := make([]byte, blocks*64)
		r.equal("loss", r.loss(r.Load(background, got, all(blocks))).Ranges, doomed)
		rest := pattern.New(1, 0, blocks*64)
		for _, lost := range doomed {
			clear(rest[lost.First*64 : lost.End()*64])
		}
		r.equal("the rest", bytes.Equal(got, rest), true)
		r.expect(rows, 2, all(odd))
		r.equal("some came from the spill", r.Stats().DiskBytes > 0, true)
		r.ok(r.Repair(background))
		r.equal("loss after a repair", r.loss(r.Load(background, got, all(blocks))).Ranges, doomed)
	})
}

func TestParityShrinksDownToOneSurvivor(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 8, Dies: []int{0, 1, 2, 3, 4, 5, 6}}, func(r *rank) {
		const blocks = 30_000
		r.open(Config{BlockSize: 64, Parity: fourAndTwo, Spares: 1})
		state := must(r.Sibling(Config{BlockSize: 64, Parity: fourAndTwo}))(r)
		if r.Spare() {
			must(r.Await(background))(r)
		} else {
			r.submit(1, blocks)
			r.lose(0, 3)
		}
		for i, step := range []struct {
			parity   Parity
			replicas int
			victims  []int
		}{{fourAndTwo, 1, []int{1, 6}}, {Parity{K: 2, M: 2}, 1, []int{2, 4}}, {Parity{}, 2, []int{5}}, {Parity{}, 1, nil}} {
			r.ok(r.Repair(background))
			r.expectCopies(step.replicas)
			r.equal("the old version's parity", r.newest().Parity, step.parity)
			next := must(state.Submit(background, r.blocks(uint64(i), r.share(blocks))))(r)
			r.equal("a new version", []any{next.Parity, next.Replicas}, []any{step.parity, step.replicas})
			if step.victims != nil {
				r.lose(step.victims...)
			}
			r.expect(r.Store, 1, all(blocks))
			r.expect(state, uint64(i), all(blocks))
		}
	})
}

// rotParity flips a bit of the nth parity of a byte of the newest version.
func (r *rank) rotParity(streamOffset uint64, n int) {
	r.ok(r.core.Read(func(reader replica.Reader) error {
		reader.Rot(reader.Version.ParityOffset(streamOffset, n))
		return nil
	}))
}

func TestParityMendsRot(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{2}}, func(r *rank) {
		const size, rangeBytes, blocks = 64, 16 << 10, 8192
		r.open(Config{BlockSize: size, RangeBytes: rangeBytes, Parity: Parity{K: 2, M: 2}})
		scrub := func(mended, corrupt uint64) {
			r.Helper()
			r.barrier()
			r.equal("scrub", must(r.Scrub(background))(r), ScrubReport{Checked: 2 * blocks * size / rangeBytes, Mended: mended, Corrupt: corrupt})
		}
		// No rank has a whole stripe, so its parity is made from what the holders have.
		changing := func(changed ...Range) (mine []Blocks) {
			for _, b := range r.dealt(1, blocks, 100) {
				mine = append(mine, b.Changed(changed...))
			}
			return mine
		}
		must(r.Submit(background, changing(all(blocks))...))(r)

		// Three ranges of one stripe are bad, but no more than two in any granule.
		r.rot(5000)
		r.rotParity(5000, 0)
		r.rot(rangeBytes + 9000)
		r.rotParity(9000, 0)
		r.barrier()
		r.expect(r.Store, 1, all(blocks))
		r.equal("rebuilt", r.Stats().RebuiltBytes, uint64(2*granuleBytes))
		scrub(3, 0)

		r.rot(5000)
		r.rot(rangeBytes + 9000)
		r.barrier()
		must(r.Submit(background, changing(Range{Count: 1})...))(r)
		scrub(0, 0)

		r.rot(13_000)
		r.rotParity(13_000, 0)
		r.rotParity(13_000, 1)
		r.barrier()
		bad := []Range{{First: 3 * granuleBytes / size, Count: granuleBytes / size}}
		r.equal("loss", r.loss(r.Load(background, make([]byte, blocks*size), all(blocks))), &LostError{Ranges: bad, Corrupt: bad})
		scrub(0, 3)
		_, err := r.Submit(background, changing(Range{Count: 1})...)
		r.equal("whether parity was made of bad bytes", err == nil, false)
		r.failsAlike(r.Comm(), err, err, "corrupt", "the next submit sends all again")
		must(r.Submit(background, changing(Range{Count: 1})...))(r)
		must(r.Submit(background, changing()...))(r)
		scrub(0, 0)

		r.rot(5000)
		r.lose(2)
		r.expect(r.Store, 1, all(blocks))
		r.ok(r.Repair(background))
	})
}

func TestParityOnePercentChanged(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{1}}, func(r *rank) {
		const stripes, stripeBlocks, size = 400, 3 * 128, 64
		var stores []*Store
		r.open(Config{BlockSize: size, Parity: Parity{K: 3, M: 1}, RangeBytes: 128 * size})
		data := pattern.New(0, 0, stripes*stripeBlocks*size)
		for _, run := range []uint64{stripes * stripeBlocks / 4, 200} {
			for _, detect := range []bool{false, true} {
				config := r.config
				config.DetectChanges = detect
				s, full := must(r.Sibling(config))(r), uint64(0)
				copy(data, pattern.New(0, 0, uint64(len(data))))
				for step := range uint64(4) {
					var changed []Range
					for id := step; id < stripes; id += 100 {
						data[id*stripeBlocks*size+99]++
						changed = append(changed, Range{First: id*stripeBlocks + 1, Count: 1})
					}
					var mine []Blocks
					for first := uint64(r.id) * run; first < stripes*stripeBlocks; first += 4 * run {
						b := r.part(data, Range{First: first, Count: run})
						if !detect {
							b = b.Changed(changed...)
						}
						mine = append(mine, b)
					}
					before := r.Stats().SentBytes
					must(s.Submit(background, mine...))(r)
					if sent := r.sum(r.Stats().SentBytes - before); step == 0 {
						full = sent
					} else if sent == 0 || sent*50 > full {
						r.Fatalf("runs of %d, detect %t: sent %d bytes, where a full submit sends %d", run, detect, sent, full)
					}
				}
				stores = append(stores, s)
			}
		}
		r.lose(1)
		for _, s := range stores {
			r.expectBytes(s, data)
		}
	})
}

// Parity covers what was stored, and not what a caller has kept quiet about.
func TestParityWithChangesThatWereNotNamed(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{1}}, func(r *rank) {
		const blocks = 3000
		r.open(Config{BlockSize: 64, Parity: Parity{K: 2, M: 1}, RangeBytes: 4096})
		r.submit(1, blocks)
		must(r.Submit(background, r.blocks(2, r.share(blocks)).Changed(Range{First: 100, Count: 1}, Range{First: 1001, Count: 1})))(r)
		stored := must(LoadAppend(background, r.Store, []byte(nil), all(blocks)))(r)
		r.lose(1)
		r.expectBytes(r.Store, stored)
	})
}

func TestParityPeakMemory(t *testing.T) {
	const ranks, perRank, size = 6, 48 << 20, 64
	for name, run := range map[string]uint64{"one run": perRank, "pieces": 32 << 10, "rows": 2 << 10} {
		t.Run(name, func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: ranks}, func(r *rank) {
				debug.SetGCPercent(-1) // garbage counts too
				data := pattern.New(1, 0, perRank)
				var mine []Blocks
				for i := range perRank / run {
					first := uint64(r.id)*perRank + i*run
					if name == "rows" {
						first = (i*ranks + uint64(r.id)) * run
					}
					mine = append(mine, Blocks{First: first / size, Data: data[i*run:][:run]})
				}
				before := r.status("VmRSS")
				r.open(Config{BlockSize: size, Parity: fourAndTwo})
				must(must(r.Start(background, mine...))(r).Wait(background))(r)
				if grown, bound := r.status("VmHWM")-before, uint64(perRank*6/4*105/100+16<<20); grown > bound {
					r.Fatalf("the store took %d bytes at its peak, over the bound of %d", grown, bound)
				} else {
					r.Logf("%d MiB at the peak, for %d of data", grown>>20, perRank>>20)
				}
			})
		})
	}
}

func TestParityAfterARestartOnFewerRanks(t *testing.T) {
	const blocks = 60_000
	jobs := newSeries(t)
	config := Config{BlockSize: 64, Parity: fourAndTwo, SpillDir: jobs.spills}
	of := func(ranks int) mpitest.Job {
		return mpitest.Job{Ranks: ranks, Env: []string{resident.JobVariable + "=job"}}
	}
	jobs.job("first", of(6), func(r *rank) {
		wide := config
		wide.Parity.K++
		_, err := Open(r.world, wide)
		r.failsAlike(r.world, err, ErrInvalid, "5+2 needs 7 ranks")
		r.open(config)
		r.submit(1, blocks)
		r.vanish()
	})
	jobs.lose(2)
	jobs.job("second", of(4), func(r *rank) {
		r.Setenv(launch.AttemptVariable, "1")
		r.open(config)
		r.equal("restored", must(r.Restore(background))(r).Parity, fourAndTwo)
		r.expect(r.Store, 1, all(blocks))
		r.equal("rebuilt", r.Stats().RebuiltBytes > 0, true)
		r.ok(r.Repair(background))
		r.equal("repaired", r.newest().Parity, Parity{K: 2, M: 2})
		r.vanish()
	})
	jobs.lose(2)
	jobs.job("third", of(2), func(r *rank) {
		r.Setenv(launch.MissingVariable, "4")
		r.open(config)
		must(r.Restore(background))(r)
		r.spillNow(r.Store)
	})
	jobs.job("from the spill", mpitest.Job{Ranks: 1}, func(r *rank) {
		r.open(Config{BlockSize: 64, SpillDir: jobs.spills})
		must(r.Restore(background))(r)
		r.expect(r.Store, 1, all(blocks))
	})
	jobs.expectNothingLeft()
}

func TestParityOverTooFewDomains(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 7, Dies: []int{0, 1, 2}}, func(r *rank) {
		for _, bad := range []Config{{Parity: Parity{K: 4}}, {Parity: Parity{K: -1, M: 2}}, {Parity: Parity{K: 30, M: 3}}, {Parity: fourAndTwo, Replicas: 3}} {
			bad.BlockSize = 64
			_, err := Open(r.world, bad)
			r.equal(fmt.Sprint("the error ", err), errors.Is(err, ErrInvalid) && strings.Contains(strings.ToLower(err.Error()), "parity"), true)
		}
		_, err := Open(r.world, Config{BlockSize: 64, Parity: Parity{K: 4, M: 1 + r.id/6}})
		r.failsAlike(r.world, err, ErrInvalid, "Parity")

		const blocks = 200_000
		r.open(Config{BlockSize: 64, Parity: fourAndTwo, Domain: "aaabbcc"[r.id:][:1]})
		v := r.submit(1, blocks)
		r.equal("domains, and how many may go", []int{v.Domains, v.DomainTolerance}, []int{3, 1})
		r.equal("ranks that hold any", r.sum(min(r.Stats().MemoryBytes, 1)), uint64(6))
		r.lose(0, 1, 2)
		r.expect(r.Store, 1, all(blocks))
	})
}
