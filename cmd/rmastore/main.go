// Command rmastore rehearses, launches, measures and traces MPI jobs that
// survive the death of ranks. Run "rmastore help" for its subcommands.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// root is the top-level command. Each subcommand's file adds itself to it.
var root = &cobra.Command{
	Use:           "rmastore",
	Short:         "Keep an MPI program's data alive when its ranks die",
	SilenceUsage:  true,
	SilenceErrors: true,
}

func init() { root.Flags().BoolP("version", "V", false, "the same as the version command") }

// usageError marks a mistake on the command line, which exits with status 2.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// exitStatus ends the command with a status whose cause is already printed.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := execute(ctx)
	stop()
	os.Exit(status)
}

func execute(ctx context.Context) int {
	// Whatever cobra rejects before it reaches a command is bad usage.
	reached := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		reached = err == nil
		return err
	}
	readAsTyped(root)
	root.SetArgs(respell(root, os.Args[1:]))
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	fmt.Fprintln(os.Stderr, "rmastore:", err)
	if _, usage := errors.AsType[usageError](err); usage || !reached {
		return 2
	}
	return 1
}
