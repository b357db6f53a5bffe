package points

import (
	"errors"
	"flag"
	"slices"

	"github.com/rmastore/rmastore/internal/base/typed"
)

// Options settle what a file leaves open. The zero value detects everything.
type Options struct {
	Delimiter byte  // ',', ';', '|', '\t', or ' ' for any run of spaces and tabs
	Decimal   byte  // '.' or ','
	Columns   []int // the columns to read, counted from 0
}

// AddFlags defines --delimiter, --decimal and --columns, to which errors refer.
func (o *Options) AddFlags(flags *flag.FlagSet) {
	choice := func(name, choices string, target *byte, marks map[string]byte) {
		flags.Func(name, choices+" (default: detect it)", func(value string) error {
			for word, mark := range marks {
				if value == word || value == string(mark) {
					*target = mark
					return nil
				}
			}
			return errors.New("want " + choices)
		})
	}
	choice("delimiter", "comma, semicolon, bar, tab or space", &o.Delimiter,
		map[string]byte{"comma": ',', "semicolon": ';', "bar": '|', "tab": '\t', "space": ' '})
	choice("decimal", "point or comma", &o.Decimal, map[string]byte{"point": '.', "comma": ','})
	flags.Func("columns", "the columns to read, such as 1-4,6 (default: all)", o.setColumns)
}

func (o *Options) setColumns(list string) error {
	numbers, err := typed.Numbers(list)
	if err != nil || len(numbers) == 0 || slices.Min(numbers) < 1 {
		return errors.New("want column numbers from 1, such as 1-4,6")
	}
	o.Columns = nil
	for _, number := range numbers {
		o.Columns = append(o.Columns, number-1)
	}
	return nil
}
