// Package bench measures the store, and in the same run the things that it
// could be replaced with: bare MPI calls, files and MPI-IO.
//
// Every time is taken in one way: a barrier, the operation on all ranks at once,
// the slowest rank's time, and the median of that over the repeats.
package bench

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/typed"
	"github.com/rmastore/rmastore/layout"
)

const (
	smallBytes      = 4 << 10
	smallLoads      = 1000
	maxRangeBytes   = 1 << 30
	maxPerRankBytes = 1 << 40
	maxSlowRepeats  = 3
	maxSweepRuns    = 1000
)

// The parts of a run that can be left out.
const (
	partCopies      = "copies"
	partBare        = "bare-mpi"
	partMessages    = "bare-messages"
	partResident    = "resident"
	partFiles       = "files"
	partMPIIO       = "mpi-io"
	partLatency     = "latency"
	partIncremental = "incremental"
	partRepair      = "repair"
	partRestart     = "restart"
)

// Parts lists what [Settings.Skip] may name.
var Parts = []string{partCopies, partBare, partMessages, partResident, partFiles, partMPIIO, partLatency, partIncremental, partRepair, partRestart}

// Placements lists the values of [Settings.Placement].
var Placements = []string{layout.Permuted.String(), layout.Plain.String()}

// Settings describes one run.
type Settings struct {
	Ranks        int
	Replicas     int           // 0 for 4, or Ranks if that is less
	Parity       engine.Parity // in place of Replicas
	PerRankBytes int64
	BlockBytes   int64
	RangeBytes   int64 // 0 for the store's choice
	Placement    string
	NoVerify     bool
	AllRemote    bool // bulk loads pass over the blocks that the reader holds; see also run.shift
	Repeats      int
	Skip         []string
	Dir          string // where the file baselines make their directory
	ResidentDir  string // where resident copies go; empty for the store's choice
}

// Check says why the settings are impossible, in terms of the command's flags.
func (s Settings) Check() error {
	switch {
	case s.Ranks < 2:
		return fmt.Errorf("--ranks must be at least 2, not %d", s.Ranks)
	case s.Replicas < 0 || s.Replicas > s.Ranks:
		return fmt.Errorf("--replicas %d is not possible on %d ranks", s.Replicas, s.Ranks)
	case s.hasParity() && s.Replicas != 0:
		return errors.New("--parity takes the place of --replicas; give one of them")
	case s.Parity.K+s.Parity.M > s.Ranks:
		return fmt.Errorf("--parity %v needs %d ranks, and there are %d", s.Parity, s.Parity.K+s.Parity.M, s.Ranks)
	case s.PerRankBytes < smallBytes || s.PerRankBytes > maxPerRankBytes:
		return fmt.Errorf("--per-rank must be from 4KiB to 1TiB, not %d bytes", s.PerRankBytes)
	case s.BlockBytes < 1 || smallBytes%s.BlockBytes != 0:
		return fmt.Errorf("--block-size must be a power of two up to 4KiB, such as 64 or 4k, not %d bytes", s.BlockBytes)
	case s.RangeBytes < 0 || s.RangeBytes > maxRangeBytes:
		return errors.New("--range-size must be at most 1GiB")
	case !slices.Contains(Placements, s.Placement):
		return fmt.Errorf("--placement %q: want permuted or plain", s.Placement)
	case s.Repeats < 1:
		return fmt.Errorf("--repeats must be at least 1, not %d", s.Repeats)
	case s.AllRemote && s.replicas() == s.Ranks:
		return fmt.Errorf("--all-remote needs more ranks than replicas: each of the %d holds everything", s.Ranks)
	}
	for _, part := range s.Skip {
		if !slices.Contains(Parts, part) {
			return fmt.Errorf("--skip %q: want some of %s", part, strings.Join(Parts, ", "))
		}
	}
	return nil
}

// inWholeBlocks rounds the data of a rank down to whole blocks.
func (s Settings) inWholeBlocks() Settings {
	s.PerRankBytes -= s.PerRankBytes % max(s.BlockBytes, 1)
	return s
}

// replicas is the store's copies, or with parity as many as survive the same deaths.
func (s Settings) replicas() int {
	switch {
	case s.hasParity():
		return s.Parity.M + 1
	case s.Replicas == 0:
		return min(defaults.Replicas, s.Ranks)
	}
	return s.Replicas
}

func (s Settings) wants(part string) bool { return !slices.Contains(s.Skip, part) }

// UsesFiles reports whether the run writes to Dir.
func (s Settings) UsesFiles() bool { return s.wants(partFiles) || s.wants(partMPIIO) }

// slowRepeats is how often to repeat what goes to disk, or keeps memory for good.
func (s Settings) slowRepeats() int { return min(s.Repeats, maxSlowRepeats) }

func (s Settings) config() engine.Config {
	config := engine.Config{BlockSize: int(s.BlockBytes), Replicas: s.replicas(), RangeBytes: int(s.RangeBytes), NoChecksums: s.NoVerify}
	if s.hasParity() {
		config.Replicas, config.Parity = 0, s.Parity
	}
	if s.Placement == layout.Plain.String() {
		config.Placement = layout.Plain
	}
	return config
}

// Sweep is one setting and the values to run it at, written like
// "ranks=2,4,8". A pointer to one is a command-line flag.
type Sweep struct {
	Setting string
	Values  []string
}

// SweepSettings lists what a [Sweep] can vary.
var SweepSettings = []string{"range-size", "ranks", "per-rank", "placement", "replicas", "parity"}

// Spaces separate values, except in those such as "4 KiB" and "4 + 2".
var (
	sizeWithSpace = regexp.MustCompile(`(\d)\s+(\pL)`)
	plusWithSpace = regexp.MustCompile(`\s*\+\s*`)
)

// Set parses what String returns.
func (w *Sweep) Set(text string) error {
	setting, list, _ := strings.Cut(text, "=")
	setting = strings.TrimSpace(setting)
	values, err := typed.Names(plusWithSpace.ReplaceAllString(sizeWithSpace.ReplaceAllString(list, "$1$2"), "+"))
	switch {
	case w.Setting != "":
		return errors.New("one run sweeps one setting")
	case err != nil:
		return err
	case !slices.Contains(SweepSettings, setting) || values == nil:
		return fmt.Errorf("want SETTING=VALUE,VALUE... with one of %s", strings.Join(SweepSettings, ", "))
	case len(values) > maxSweepRuns:
		return fmt.Errorf("a sweep has at most %d values, not %d", maxSweepRuns, len(values))
	}
	*w = Sweep{Setting: setting, Values: values}
	return nil
}

// String returns the setting and its values, or "" for no sweep.
func (w *Sweep) String() string {
	if w.Setting == "" {
		return ""
	}
	return w.Setting + "=" + strings.Join(w.Values, ",")
}

// Type names the flag's value in help.
func (*Sweep) Type() string { return "setting=values" }

// Runs returns base at each of the values, checked. With no sweep that is base alone.
func (w *Sweep) Runs(base Settings) ([]Settings, error) {
	if w.Setting == "" {
		return []Settings{base.inWholeBlocks()}, base.Check()
	}
	runs := slices.Repeat([]Settings{base}, len(w.Values))
	for i, value := range w.Values {
		var err error
		switch run := &runs[i]; w.Setting {
		case "range-size":
			run.RangeBytes, err = parseSize(value)
			if err == nil && run.RangeBytes < run.BlockBytes { // such as the 1 of 1,5MiB
				err = errors.New("less than a block; commas separate the values, so write a fraction as 1.5MiB")
			}
		case "per-rank":
			run.PerRankBytes, err = parseSize(value)
		case "ranks":
			run.Ranks, err = parseCount(value)
		case "replicas":
			run.Replicas, err = parseCount(value)
		case "parity":
			err = run.Parity.UnmarshalText([]byte(value))
		case "placement":
			run.Placement = value
		}
		if err == nil {
			err = runs[i].Check()
		}
		if err != nil {
			return nil, fmt.Errorf("--sweep %s=%s: %w", w.Setting, value, err)
		}
		runs[i] = runs[i].inWholeBlocks()
	}
	return runs, nil
}

func parseSize(text string) (int64, error) {
	bytes, err := typed.Size(text)
	if err == nil && bytes == 0 {
		err = errors.New("want a size above 0")
	}
	return bytes, err
}

func parseCount(text string) (int, error) {
	count, err := strconv.Atoi(text)
	if err != nil || count < 1 {
		return 0, errors.New("want a positive number")
	}
	return count, nil
}
