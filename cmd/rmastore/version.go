package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

func init() { root.AddCommand(newVersionCommand()) }

// version is set by the Makefile. Otherwise the Go toolchain's record is used.
var version string

type versionReport struct {
	Version       string           `json:"version"`
	Go            string           `json:"go"`
	Platform      string           `json:"platform"`
	BuiltFor      launch.Kind      `json:"built_for"`
	Library       linkedLibrary    `json:"library"`
	Launcher      *launch.Launcher `json:"launcher,omitempty"`
	LauncherError string           `json:"launcher_error,omitempty"`
}

// linkedLibrary is the MPI that the dynamic loader gave this process.
type linkedLibrary struct {
	Name string `json:"name"` // as it says itself, such as "Open MPI 5.0.11"
	Path string `json:"path"`
}

func newVersionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:               "version",
		Short:             "Show the versions of rmastore and of its MPI library and launcher",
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
	report := versionReport{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	library, _ := launch.Linked()
	report.BuiltFor = library.Kind
	report.Library = linkedLibrary{Name: quirk.Identify(rma.LibraryVersion()).String(), Path: library.Path}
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
	text := fmt.Sprintf("rmastore %s, built with %s on %s\nlibrary:  %s (%s)\n", r.Version, r.Go, r.Platform, r.Library.Name, r.Library.Path)
	if r.Launcher == nil {
		return text + "launcher: " + r.LauncherError + "\n"
	}
	deaths := "a killed rank ends the job; run --restarts starts it again, from the copies in memory"
	if r.Launcher.ULFM {
		deaths = "the job survives, and the survivors are told (ULFM)"
	} else if r.Launcher.Survives() {
		deaths = "the job survives, but the program must name the dead ranks (no ULFM)"
	}
	return text + fmt.Sprintf("launcher: %v (%s)\ndeaths:   %s\n", r.Launcher, r.Launcher.Path, deaths)
}
