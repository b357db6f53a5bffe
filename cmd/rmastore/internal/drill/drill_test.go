package drill

import (
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// Whole drills are tested through the command, in cmd/rmastore.

func TestRankList(t *testing.T) {
	for text, want := range map[string]string{"": "", "3": "3", "5, 0": "5,0", "1-2": "1,2", "9,1,2,3,4-6,0": "9,1-6,0"} {
		var list RankList
		if err := list.Set(text); err != nil || list.String() != want {
			t.Errorf("%q gives %q, %v; want %q", text, list, err, want)
		}
	}
	for _, text := range []string{",", "1,", "-1", "3-1", "1-", "1-2-3", "1.5", "0-99999999999"} {
		if list := new(RankList); list.Set(text) == nil {
			t.Errorf("%q is accepted as %v", text, list)
		}
	}
}

func TestRounds(t *testing.T) {
	plan := Plan{Ranks: 4, Spares: 2, Kill: RankList{3, 5, 0, 4}}
	if got, want := plan.rounds(), [][]int{{0, 3, 4, 5}}; !reflect.DeepEqual(got, want) {
		t.Errorf("together: %v, want %v", got, want)
	}
	plan.OneByOne = true
	if got, want := plan.rounds(), [][]int{{4, 5}, {3}, {0}}; !reflect.DeepEqual(got, want) {
		t.Errorf("one by one: %v, want %v", got, want)
	}
}

func TestWrongBytesAreNotVerified(t *testing.T) {
	dir := mpitest.Dir(t)
	mpitest.Run(t, mpitest.Job{Ranks: 1}, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		world, err := rma.Init()
		must(err)
		r := &rank{Plan: Plan{File: filepath.Join(dir, "F"), Out: filepath.Join(dir, "G"), Ranks: 1, BlockBytes: 4}, world: world}
		must(os.WriteFile(r.File, []byte("the file"), 0o644))
		must(r.introduce(t.Context()))
		r.store, err = engine.Open(world, engine.Config{BlockSize: 4})
		must(err)
		must(r.submit(t.Context()))
		must(r.verify(t.Context(), io.Discard))

		// The store's own checksums are content with these.
		_, err = r.store.Submit(t.Context(), engine.Blocks{Data: []byte("the fill")})
		must(err)
		r.report.Verified = false
		if err := r.readBack(t.Context()); err == nil || !strings.Contains(err.Error(), "NOT verified") || r.report.Verified {
			t.Errorf("verified %t, error %v", r.report.Verified, err)
		}
		if entries, _ := os.ReadDir(dir); len(entries) != 1 {
			t.Errorf("beside F there is: %v", entries)
		}
		must(r.store.Close())
		must(rma.Finalize())
	})
}
