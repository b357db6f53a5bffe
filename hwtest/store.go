package hwtest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

const (
	blockBytes    = 64
	blocksPerRank = 8192
	storeSeed     = 1 << 23 // no rank's
	// deathDelay is how long the victim is given where nothing reports its death.
	deathDelay = 500 * time.Millisecond
)

func blocksOf(rank int) engine.Range {
	return engine.Range{First: uint64(rank) * blocksPerRank, Count: blocksPerRank}
}

func contents(r engine.Range) []byte {
	data := make([]byte, r.Count*blockBytes)
	fill(data, storeSeed, r.First*blockBytes)
	return data
}

// openStore returns a store that holds every rank's blocks. It is collective.
func (s *suite) openStore(replicas int) (*engine.Store, error) {
	// Recover revokes the communicator that the store was opened on.
	comm, err := s.comm.Dup()
	if err != nil {
		return nil, err
	}
	store, err := engine.Open(comm, engine.Config{BlockSize: blockBytes, Replicas: replicas})
	if err != nil {
		return nil, err
	}
	mine := blocksOf(s.comm.Rank())
	_, err = store.Submit(forever, engine.Blocks{First: mine.First, Data: contents(mine)})
	return store, err
}

func verifyLoad(store *engine.Store, r engine.Range) error {
	got := make([]byte, r.Count*blockBytes)
	if err := store.Load(forever, got, r); err != nil {
		return err
	}
	if !bytes.Equal(got, contents(r)) {
		return errors.New("a load returned the wrong bytes")
	}
	for _, source := range store.Stats().Sources {
		if source.CorruptReads > 0 {
			return fmt.Errorf("bytes from rank %d failed their checksum", source.Rank)
		}
	}
	return nil
}

// checkStore keeps one copy only, so that loads have to leave the rank.
func (s *suite) checkStore() error {
	store, err := s.openStore(1)
	if err != nil {
		return err
	}
	err = verifyLoad(store, blocksOf((s.comm.Rank()+1)%s.comm.Size()))
	stats := store.Stats()
	// The direct bytes include checksums.
	counts, err := gather(s, err, [2]uint64{stats.RemoteBytes, min(stats.DirectBytes, stats.RemoteBytes)})
	if err != nil {
		return err
	}
	if err := s.meet(store.Close()); err != nil {
		return err
	}
	var remoteBytes, directBytes uint64
	for _, count := range counts {
		remoteBytes, directBytes = remoteBytes+count[0], directBytes+count[1]
	}
	detail := fmt.Sprintf("%s submitted, loaded and verified; %s came from other ranks",
		humanize.IBytes(uint64(s.comm.Size())*blocksPerRank*blockBytes), humanize.IBytes(remoteBytes))
	if directBytes > 0 {
		detail += fmt.Sprintf(", %s of that by direct reads", humanize.IBytes(directBytes))
	}
	s.note(pass(nameStore, detail))
	return nil
}

// A deathTest is what decides whether a rank is killed.
type deathTest struct {
	Ranks                   int
	Allowed, Tolerant, ULFM bool
}

func (d deathTest) safe() bool { return d.Allowed && d.Tolerant && d.Ranks > 1 }

// untried returns the findings as they stand without a death.
func (d deathTest) untried(u setup) (ulfm, survival Finding) {
	var why, fix string
	switch {
	case d.Ranks < 2:
		why, fix = "one rank leaves no survivor", "Run on two ranks or more."
	case !d.Tolerant:
		why, fix = "this launcher would end the job", u.adviseInPlace().fix
	case !d.Allowed:
		why, fix = "killing a rank was not allowed", "Run without --no-kill."
	default:
		why, fix = "the suite stopped early", fixCritical
	}
	ulfm = unknown(nameULFM, "switched on, but not proven: "+why, fix)
	if !d.ULFM {
		ulfm = fail(nameULFM, "the survivors of a death are not told of it", u.adviseInPlace().fix)
	}
	survival = unknown(nameSurvival, "not tried: "+why, fix)
	survival.Figures = d.figures()
	return ulfm, survival
}

// figures say what the launcher would do, whether or not that was tried.
func (d deathTest) figures() map[string]float64 {
	return map[string]float64{"job_outlives_rank": map[bool]float64{true: 1}[d.Tolerant]}
}

func (s *suite) deathTest() deathTest {
	return deathTest{s.comm.Size(), s.config.Kill, s.setup.launcher.tolerant, rma.Library().ULFM}
}

func (s *suite) checkSurvival() error {
	test := s.deathTest()
	// One rank that acted on another view of the launcher would leave the rest waiting.
	views, err := gather(s, nil, test)
	if err != nil {
		return err
	}
	for _, view := range views {
		test.Allowed, test.Tolerant = test.Allowed && view.Allowed, test.Tolerant && view.Tolerant
	}
	s.note(test.untried(s.setup))
	if !test.safe() {
		return nil
	}
	store, err := s.openStore(2)
	if err != nil {
		return err
	}
	victim := s.comm.Size() - 1
	lost, err := s.kill(victim)
	if err != nil {
		return err
	}
	change, err := store.Recover(forever, lost...)
	if err != nil {
		return err
	}
	if len(change.Lost) != 1 || change.Lost[0] != s.comm.WorldRank(victim) {
		return fmt.Errorf("rank %d was killed, but the survivors agree on %v", victim, change.Lost)
	}
	s.comm = change.Comm
	if test.ULFM {
		s.note(pass(nameULFM, fmt.Sprintf("rank %d was killed; the survivors were told, and agreed on it", victim)))
	}
	// Each loads only its share: the few holders could not serve all to a large job.
	for _, share := range change.MyShare {
		err = errors.Join(err, verifyLoad(store, share))
	}
	if err := s.meet(err); err != nil {
		return err
	}
	if err := s.meet(store.Repair(forever)); err != nil {
		return err
	}
	f := pass(nameSurvival, fmt.Sprintf("rank %d died by SIGKILL; %s loaded its data and repaired the copies", victim, words.Count(victim, "survivor")))
	f.Figures = test.figures()
	s.note(f)
	return store.Close()
}

// kill ends the victim. The others return what they must tell Recover.
func (s *suite) kill(victim int) (lost []rma.WorldRank, err error) {
	// The victim may be through this and dead while others are still in it.
	if err := s.comm.Barrier(forever); err != nil && !errors.Is(err, rma.ErrRankFailed) {
		return nil, err
	}
	if s.comm.Rank() == victim {
		return nil, fmt.Errorf("outlived SIGKILL: %w", syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}
	if !rma.Library().ULFM {
		time.Sleep(deathDelay)
		return []rma.WorldRank{s.comm.WorldRank(victim)}, nil
	}
	switch err := s.comm.Barrier(forever); {
	case err == nil:
		return nil, errors.New("a barrier succeeded without the dead rank")
	case !errors.Is(err, rma.ErrRankFailed):
		return nil, err
	}
	return nil, nil
}
