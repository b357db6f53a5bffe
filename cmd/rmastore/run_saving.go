package main

import (
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/interval"
	"github.com/rmastore/rmastore/layout"
)

// runSaving is the flags of run for named regions. Ranks inherit them as variables.
type runSaving struct {
	every, spillDir string
	replicas        int
	parity          layout.Parity
}

func (s *runSaving) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&s.every, "every", "", "`HOW` often rmastore_step saves: every 10 steps, every 30s, or auto")
	flags.StringVar(&s.spillDir, "spill-dir", "", "where rmastore_step saves for a later job, in `DIR`, when the ranks are warned")
	flags.IntVar(&s.replicas, "replicas", 0, "copies of what rmastore_step saves (default 4, or the ranks if fewer)")
	flags.TextVar(&s.parity, "parity", s.parity, "rmastore_step saves with `K+M` parity, such as 4+2, in place of copies")
	for _, name := range []string{"every", "replicas", "parity"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
}

// export checks the flags for a job of so many ranks, and sets their variables.
func (s *runSaving) export(cmd *cobra.Command, ranks int) (err error) {
	given, variables := cmd.Flags().Changed, map[string]string{}
	if given("every") {
		if _, err := interval.Parse(s.every); err != nil {
			return usagef("--every: %w", err)
		}
		variables["RMASTORE_EVERY"] = s.every
	}
	if given("spill-dir") {
		if s.spillDir == "" {
			return usagef("--spill-dir needs the name of a directory")
		}
		if variables["RMASTORE_SPILL_DIR"], err = filepath.Abs(s.spillDir); err != nil {
			return err
		}
	}
	switch width := s.parity.K + s.parity.M; {
	case given("replicas") && width > 0:
		return usagef("--parity takes the place of --replicas; give one of them")
	case given("replicas") && (s.replicas < 1 || s.replicas > ranks):
		return usagef("--replicas must be from 1 to the %d of -n, not %d", ranks, s.replicas)
	case width > max(ranks, 0):
		return usagef("--parity %v needs %d ranks, and -n is %d", s.parity, width, ranks)
	case given("replicas") || width > 0: // either flag overrides both variables
		variables["RMASTORE_REPLICAS"], variables["RMASTORE_PARITY"] = strconv.Itoa(s.replicas), s.parity.String()
	}
	for name, value := range variables {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	return nil
}
