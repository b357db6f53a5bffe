package job

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"

	"github.com/rmastore/rmastore/internal/base/typed"
)

// Parse reads the command line, on which flags and arguments may be mixed, with
// --kill, --replicas and --parity added to the program's flags. It hands the arguments
// to accept. Bad usage, or an error from accept, ends the job with status 2.
func (j *Job) Parse(flags *flag.FlagSet, usage string, accept func(args []string) error) {
	flags.Func("kill", "kill a rank by SIGKILL at the start of a step: `RANK@STEP`, both from 0; repeatable, or a list such as 1-2@5,3@9", j.addKill)
	flags.IntVar(&j.replicas, "replicas", 0, "copies of each block (default: 4, or one on each rank if there are fewer)")
	flags.TextVar(&j.parity, "parity", j.parity, "`K+M` parity in place of copies, such as 4+2: any M ranks may die at once")
	flags.Init(j.name, flag.ContinueOnError)

	args, err := parseMixed(typedCopy(flags), os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		if j.world.Rank() == 0 {
			fmt.Printf("%s\n\nFlags:\n", usage)
			flags.SetOutput(os.Stdout)
			flags.PrintDefaults()
		}
		leave(0)
	}
	if err == nil {
		err = accept(args)
	}
	if err == nil && !j.supervised { // a supervisor may start fewer ranks, which the store allows for
		err = j.checkRedundancy()
	}
	if j.dropPastKills(); err == nil {
		err = j.checkKills()
	}
	if err != nil {
		j.Logf("%v (see --help)", err)
		leave(2)
	}
}

func (j *Job) checkRedundancy() error {
	switch ranks, width := j.world.Size(), j.parity.K+j.parity.M; {
	case j.replicas < 0 || j.replicas > ranks:
		return fmt.Errorf("--replicas %d: want 1 to %d, the number of ranks", j.replicas, ranks)
	case j.replicas > 0 && width > 0:
		return errors.New("--parity takes the place of --replicas; give one of them")
	case width > ranks:
		return fmt.Errorf("--parity %v needs %d ranks, and there are %d", j.parity, width, ranks)
	}
	return nil
}

// typedCopy returns flags with their whole numbers read as people type them.
// The flag package takes 010 for 8, and refuses 65,536.
func typedCopy(flags *flag.FlagSet) *flag.FlagSet {
	wrapped := flag.NewFlagSet(flags.Name(), flag.ContinueOnError)
	wrapped.SetOutput(io.Discard)
	flags.VisitAll(func(f *flag.Flag) {
		var value any
		if getter, ok := f.Value.(flag.Getter); ok {
			value = getter.Get()
		}
		switch value.(type) {
		case int, uint64:
			wrapped.Func(f.Name, f.Usage, func(text string) error {
				digits, err := typed.Integer(text)
				if err != nil {
					return err
				}
				return f.Value.Set(digits)
			})
		default:
			wrapped.Var(f.Value, f.Name, f.Usage)
		}
	})
	return wrapped
}

func parseMixed(flags *flag.FlagSet, rest []string) (args []string, err error) {
	for {
		if err := flags.Parse(rest); err != nil || flags.NArg() == 0 {
			return args, err
		}
		args, rest = append(args, flags.Arg(0)), flags.Args()[1:]
	}
}
