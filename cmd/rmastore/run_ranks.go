package main

import (
	"bytes"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/launch/hosts"
)

// A command that needs ranks starts its own command line again on each of them:
//
//	if !launch.UnderLauncher() {
//		_, err := options.relaunch(cmd, ranks, asJSON)
//		return err
//	}
//	// ... this is a rank; in the end one survivor prints the report, or calls
//	return deliverJSON(cmd, report)
//
// The same code then serves a user who starts the command with mpirun or srun.

// What relaunch tells its ranks.
const (
	envWantsDocument = "RMASTORE_WANTS_DOCUMENT"
	envTerminal      = "RMASTORE_TERMINAL"
)

// launchOptions are the flags of every command that starts ranks.
type launchOptions struct {
	transport  launch.Transport
	mpirunArgs []string
	launcher   string
	hosts      hostList
}

// hostList is the flag --hosts. Each use adds to it.
type hostList []launch.Host

func (l *hostList) Set(text string) (err error) {
	if len(*l) > 0 {
		text = l.String() + "," + text
	}
	*l, err = hosts.Parse(text)
	return err
}

func (l *hostList) String() string { return hosts.Format(*l) }

func (*hostList) Type() string { return "list" }

// addHostFlags gives cmd --hosts.
func (o *launchOptions) addHostFlags(cmd *cobra.Command) {
	cmd.Flags().Var(&o.hosts, "hosts", "the hosts and their slots, such as a:48,b:48 (default: the allocation, a hostfile, or this machine)")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("hosts", cobra.NoFileCompletions))
}

// addFlags gives cmd --transport, --launcher and --mpirun-arg.
func (o *launchOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().Var(&o.transport, "transport", "how ranks reach each other: auto, shm or tcp")
	cmd.Flags().StringVar(&o.launcher, "launcher", "", "start ranks with this `command`, such as srun, in place of the MPI's mpirun")
	cmd.Flags().StringArrayVar(&o.mpirunArgs, "mpirun-arg", nil, "pass `words` to mpirun, split at spaces unless quoted (repeatable)")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("transport", cobra.FixedCompletions(launch.TransportNames, cobra.ShellCompDirectiveNoFileComp)))
}

// run completes job with the options and the command's standard error, and runs it.
func (o *launchOptions) run(cmd *cobra.Command, job launch.Job) (launch.Result, error) {
	if job.Ranks < 1 {
		return launch.Result{}, usagef("--ranks must be at least 1, not %d", job.Ranks)
	}
	for _, arg := range o.mpirunArgs {
		words, err := launch.SplitWords(arg)
		if err != nil {
			return launch.Result{}, usagef("--mpirun-arg: %w", err)
		}
		job.LauncherArgs = append(job.LauncherArgs, words...)
	}
	job.Transport, job.Launcher, job.Stderr = o.transport, o.launcher, cmd.ErrOrStderr()
	if len(o.hosts) > 0 {
		job.Hosts = o.hosts
	}
	return launch.Run(cmd.Context(), job)
}

// relaunch runs this process's command line on ranks new ranks, with env added
// to their environment, and returns the error that the command should end with.
// Ranks that exit with 1 or 2 are taken to have said why.
//
// With asJSON, standard output gets only what a rank passed to deliverJSON, even
// if the job then failed, and whatever else the ranks print goes to standard error.
func (o *launchOptions) relaunch(cmd *cobra.Command, ranks int, asJSON bool, env ...string) (launch.Result, error) {
	return o.relaunchJob(cmd, launch.Job{Ranks: ranks, Env: env}, asJSON)
}

// relaunchJob is relaunch for a job that sets more than that, such as restarts.
func (o *launchOptions) relaunchJob(cmd *cobra.Command, job launch.Job, asJSON bool) (launch.Result, error) {
	self, err := os.Executable()
	if err != nil {
		return launch.Result{}, err
	}
	job.Program, job.Env, job.Stdout = append([]string{self}, os.Args[1:]...), slices.Clone(job.Env), cmd.OutOrStdout()
	if stderrIsTerminal() {
		job.Env = append(job.Env, envTerminal+"=1")
	}
	if asJSON {
		job.Env = append(job.Env, envWantsDocument+"=1")
		job.Stdout = cmd.ErrOrStderr()
	}
	result, err := o.run(cmd, job)
	if err != nil {
		return result, err
	}
	if result.Document != nil {
		if _, err := cmd.OutOrStdout().Write(result.Document); err != nil {
			return result, err
		}
	}
	switch code := result.ExitCode(); {
	case code == 0 && asJSON && result.Document == nil:
		return result, fmt.Errorf("no rank delivered a result: %v", result)
	case (code == 1 || code == 2) && slices.Contains(result.Fates, launch.Fate{Known: true, ExitCode: code}):
		return result, exitStatus(code)
	}
	return result, result.Err()
}

// deliverJSON is how one rank prints the document that --json promises.
func deliverJSON(cmd *cobra.Command, document any) error {
	if os.Getenv(envWantsDocument) == "" {
		return printJSON(cmd.OutOrStdout(), document)
	}
	var text bytes.Buffer
	if err := printJSON(&text, document); err != nil {
		return err
	}
	return launch.Deliver(text.Bytes())
}

// stderrIsTerminal reports whether standard error reaches a terminal, which a
// rank cannot tell by looking: its own is a pipe to the launcher.
func stderrIsTerminal() bool {
	return os.Getenv(envTerminal) != "" || term.IsTerminal(int(os.Stderr.Fd()))
}
