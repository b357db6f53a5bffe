package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/launch"
)

func init() { root.AddCommand(newVersionCommand()) }

// version is set by the Makefile. Otherwise the Go toolchain's record is used.
var version string

type versionReport struct {
	Version       string           `json:"version"`
	Go            string           `json:"go"`
	Platform      string           `json:"platform"`
	BuiltFor      launch.Kind      `json:"built_for"`
	Launcher      *launch.Launcher `json:"launcher,omitempty"`
	LauncherError string           `json:"launcher_error,omitempty"`
}

func newVersionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:               "version",
		Short:             "Show the versions of rmastore and of the MPI it launches",
		Example:           "  rmastore version\n  rmastore version --json",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			report := newVersionReport()
			if asJSON {
				return printJSON(cmd.OutOrStdout(), report)
			}
			_, err := fmt.Fprint(cmd.OutOrStdout(), report)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON document")
	return cmd
}

func newVersionReport() versionReport {
	report := versionReport{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH, BuiltFor: launch.BuiltFor}
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		report.Version = info.Main.Version
	}
	if launcher, err := launch.Detect(); err != nil {
		report.LauncherError = err.Error()
	} else {
		report.Launcher = &launcher
	}
	return report
}

func (r versionReport) String() string {
	text := fmt.Sprintf("rmastore %s, built for %s with %s on %s\n", r.Version, r.BuiltFor, r.Go, r.Platform)
	if r.Launcher == nil {
		return text + "launcher: " + r.LauncherError + "\n"
	}
	deaths := "a killed rank ends the job"
	if r.Launcher.ULFM {
		deaths = "the job survives, and the survivors are told (ULFM)"
	} else if r.Launcher.Survives() {
		deaths = "the job survives, but the program must name the dead ranks (no ULFM)"
	}
	return text + fmt.Sprintf("launcher: %v (%s)\ndeaths:   %s\n", r.Launcher, r.Launcher.Path, deaths)
}
