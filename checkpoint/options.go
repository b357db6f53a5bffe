package checkpoint

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/interval"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/base/typed"
	"github.com/rmastore/rmastore/rma"
)

// Options says when and where to save. The zero value will do. A field that
// names a variable is taken from rank 0, where that variable overrides it.
type Options struct {
	// Every (RMASTORE_EVERY) is a number of steps such as "10", a time such as
	// "30s", or "auto". That is the default: the Young–Daly interval for the
	// measured cost of a save and for MTBF.
	Every string
	// MTBF (RMASTORE_MTBF) is the job's mean time between failures. The default is a day.
	MTBF time.Duration
	// SpillEvery (RMASTORE_SPILL_EVERY) is how often a save also goes to
	// Store.SpillDir, in the background. By default only that after a warning does.
	SpillEvery time.Duration
	// Store configures the store behind the regions, except for its BlockSize.
	// Its SpillDir is RMASTORE_SPILL_DIR, its Replicas RMASTORE_REPLICAS and its
	// Parity RMASTORE_PARITY. Either of the last two overrides both fields.
	Store engine.Config
	// Warned reports whether the job must stop soon. It is asked about once a
	// second. By default SIGUSR1, SIGUSR2 and SIGTERM are caught for this.
	Warned func() bool
	// Log gets rank 0's notes, such as where the job resumes. The default is standard error.
	Log io.Writer
}

const (
	defaultMTBF = 24 * time.Hour
	// supervisorPrefix starts the names that "rmastore run" gives its jobs.
	supervisorPrefix = "run-"
)

// The fields of the text that rank 0 makes of its options and environment.
const (
	fieldEvery = iota
	fieldMTBF
	fieldSpillEvery
	fieldReplicas
	fieldParity
	fieldSpillDir
	fieldJob
	fieldAttempt
	fieldLineage
	fieldFinished
	fields
)

var variables = [fields]string{
	fieldEvery: "RMASTORE_EVERY", fieldMTBF: "RMASTORE_MTBF", fieldSpillEvery: "RMASTORE_SPILL_EVERY", fieldReplicas: "RMASTORE_REPLICAS",
	fieldParity: "RMASTORE_PARITY", fieldSpillDir: "RMASTORE_SPILL_DIR", fieldJob: resident.JobVariable, fieldAttempt: "RMASTORE_ATTEMPT",
}

// settings is what all ranks have agreed to.
type settings struct {
	every            interval.Every
	mtbf, spillEvery time.Duration
	store            engine.Config
	place            place
	earlier          int     // computations that rank 0 has finished there
	lineage          lineage // for a job that starts from the beginning
	durable          bool    // whether a checkpoint can outlive the job
	supervised       bool    // whether "rmastore run" restarts the job, and removes its resident copies
	restarted        bool
}

// A place is where the program has asked for its checkpoints to be kept.
type place struct{ dir, name string }

// finished counts the computations that this process has finished in each place.
// The next one gets a place of its own, so that a job which is restarted during
// its second computation cannot take that checkpoint for the first's.
var finished = map[place]int{}

// agreeOn gives every rank the settings of rank 0, or the same error.
func agreeOn(ctx context.Context, comm *rma.Comm, o Options) (settings, error) {
	var mine []byte
	if comm.Rank() == 0 {
		if os.Getenv(variables[fieldReplicas])+os.Getenv(variables[fieldParity]) != "" {
			o.Store.Replicas, o.Store.Parity = 0, engine.Parity{}
		}
		text := [fields]string{
			fieldEvery: cmp.Or(o.Every, "auto"), fieldMTBF: cmp.Or(o.MTBF, defaultMTBF).String(), fieldSpillEvery: o.SpillEvery.String(),
			fieldReplicas: strconv.Itoa(o.Store.Replicas), fieldParity: o.Store.Parity.String(), fieldSpillDir: o.Store.SpillDir, fieldLineage: rand.Text(),
		}
		for i, name := range variables {
			text[i] = cmp.Or(os.Getenv(name), text[i])
		}
		text[fieldFinished] = strconv.Itoa(finished[place{text[fieldSpillDir], o.Store.Resident}])
		mine = []byte(strings.Join(text[:], "\x00"))
	}
	all, err := rma.Allgather(ctx, comm, mine)
	if err != nil {
		return settings{}, err
	}
	return parse(strings.Split(string(all[0]), "\x00"), o.Store)
}

func parse(text []string, store engine.Config) (s settings, err error) {
	if len(text) != fields {
		return s, fault.Invalidf("an option holds a NUL byte")
	}
	bad := func(field int, why error) (settings, error) {
		return s, fault.Invalidf("%s, or the option that it overrides, is %q: %v", variables[field], text[field], why)
	}
	if s.every, err = interval.Parse(text[fieldEvery]); err != nil {
		return s, fault.Invalidf("%s, or the option that it overrides: %v", variables[fieldEvery], err)
	}
	if s.mtbf, err = typed.Duration(text[fieldMTBF]); err != nil || s.mtbf <= 0 {
		return bad(fieldMTBF, cmp.Or(err, errNotPositive))
	}
	if s.spillEvery, err = typed.Duration(text[fieldSpillEvery]); err != nil || s.spillEvery < 0 {
		return bad(fieldSpillEvery, cmp.Or(err, errNotPositive))
	}
	if s.spillEvery > 0 && text[fieldSpillDir] == "" {
		return bad(fieldSpillEvery, fmt.Errorf("it needs a directory, such as %s", variables[fieldSpillDir]))
	}
	digits, err := typed.Integer(text[fieldReplicas])
	if err == nil {
		store.Replicas, err = strconv.Atoi(digits)
	}
	if err != nil {
		return bad(fieldReplicas, err)
	}
	if err := store.Parity.UnmarshalText([]byte(text[fieldParity])); err != nil {
		return s, fault.Invalidf("%s, or the option that it overrides: %v", variables[fieldParity], err)
	}
	if store.Replicas != 0 && store.Parity.K != 0 {
		return bad(fieldParity, fmt.Errorf("parity takes the place of copies, but %s or its option is %d", variables[fieldReplicas], store.Replicas))
	}

	store.BlockSize, store.SpillDir = 1, text[fieldSpillDir]
	s.place = place{store.SpillDir, store.Resident}
	if s.earlier, _ = strconv.Atoi(text[fieldFinished]); s.earlier > 0 { // which agreeOn wrote
		suffix := fmt.Sprint("computation-", s.earlier+1)
		if store.SpillDir != "" {
			store.SpillDir = filepath.Join(store.SpillDir, suffix)
		}
		if store.Resident != "" {
			store.Resident += " " + suffix
		}
	}
	s.store, s.durable = store, s.place != place{} || text[fieldJob] != ""
	s.supervised = text[fieldAttempt] != "" && strings.HasPrefix(text[fieldJob], supervisorPrefix)
	s.restarted = cmp.Or(text[fieldAttempt], "0") != "0"
	copy(s.lineage[:], text[fieldLineage])
	return s, nil
}

// inputConfig describes the sibling that holds the static regions.
func (s settings) inputConfig() engine.Config {
	c := s.store
	input := engine.Config{BlockSize: 1, Replicas: c.Replicas, Parity: c.Parity, RangeBytes: c.RangeBytes, Placement: c.Placement, NoChecksums: c.NoChecksums}
	if c.SpillDir != "" {
		input.SpillDir = filepath.Join(c.SpillDir, "static")
	}
	return input
}

// probeDirectory fails now for a directory that would fail at the time limit.
func probeDirectory(dir string) error {
	err := os.MkdirAll(dir, 0o777)
	if err == nil {
		err = unix.Access(dir, unix.W_OK|unix.X_OK)
	}
	if err != nil {
		return fmt.Errorf("%w: checkpoints cannot be written to %s: %w", engine.ErrDisk, dir, err)
	}
	return nil
}
