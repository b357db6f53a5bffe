package points

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/text"
)

var (
	numeric = regexp.MustCompile(`^[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?$`)
	missing = regexp.MustCompile(`(?i)^([-+]?(nan|inf|infinity|∞)|na|n/a|null|none|[-?]|#[A-Z/0]+[!?]?)$`)
	// spoilt matches one number with a sign of currency, brackets or a unit.
	spoilt    = regexp.MustCompile(`^[-+−(<>~≈\p{Sc} ]*[\p{Nd}.,．]*\p{Nd}\P{Nd}{0,12}$`)
	commaPair = regexp.MustCompile(`^\s*[-+]?\d+,\d+\s*$`)
	// undecided matches 1,234 and 1.234, whose mark may be decimal or group thousands.
	undecided = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}[.,]\d{3}$`)
	thousands = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+|(?:\.\d{3})+|(?:'\d{3})+|(?: \d{3})+)$`)

	// plain respells typographers' signs and spaces, and Fortran's exponent.
	plain   = strings.NewReplacer("−", "-", "\u00a0", "'", "\u202f", "'", "\u2009", "'", "’", "'", "D+", "e+", "D-", "e-")
	ungroup = strings.NewReplacer(",", "", ".", "", "'", "", " ", "")
)

// isNumber reports whether a cell is a number in some notation.
func isNumber(cell string) bool {
	return numeric.MatchString(plain.Replace(cell)) && !text.IsDate(cell)
}

// isValue reports whether a cell is a number, or stands for one.
func isValue(cell string) bool { return isNumber(cell) || missing.MatchString(cell) }

// isLabel reports whether a cell is a name, a date or the like, and not a number spoilt by a unit.
func isLabel(cell string) bool {
	return text.IsDate(cell) || cell != "" && !isValue(cell) && !spoilt.MatchString(cell)
}

// isCount reports whether cells are 0, 1, 2 and so on.
func isCount(cells []string) bool {
	for i, cell := range cells {
		if cell != strconv.Itoa(i) {
			return false
		}
	}
	return true
}

// notation is how one file writes its numbers.
type notation struct {
	decimal byte
	grouped bool // the other mark is known to group thousands
	spaced  bool // a space may group thousands, since it cannot be a delimiter
}

// notation finds the decimal mark from the first value that can be read in only
// one way, unless the user has named it.
func (t *table) notation(decimal byte) (notation, error) {
	n := notation{decimal: decimal, grouped: decimal != 0, spaced: t.delimiter != '\t'}
	var doubt error
	for _, r := range t.rows {
		for _, column := range t.columns {
			cell := r.cells[column]
			first, last := strings.IndexAny(cell, ".,"), strings.LastIndexAny(cell, ".,")
			if first < 0 || first == last && n.decimal != 0 {
				continue
			}
			spelled, mark := plain.Replace(cell), cell[last]
			if !numeric.MatchString(spelled) {
				continue
			}
			if undecided.MatchString(spelled) {
				// Outside the lands of the semicolon, 1.234 is what it seems.
				if doubt == nil && (mark == ',' || t.delimiter == ';') {
					doubt = r.Errorf("%s may be a fraction or a number of thousands; pass --decimal point or --decimal comma to name the decimal mark", text.Quote(cell))
				}
				continue
			}
			if first != last && cell[first] == mark { // 1,234,567: the other one is decimal.
				mark = '.' + ',' - mark
			}
			if _, err := (notation{mark, true, n.spaced}).parse(cell); err == nil {
				n.grouped = n.grouped || first != last
				if n.decimal == 0 {
					n.decimal = mark
				}
			}
		}
	}
	if n.decimal != 0 {
		return n, nil
	}
	n.decimal = '.'
	return n, doubt
}

// parse reads one cell. Its errors continue a sentence that starts with the cell.
func (n notation) parse(cell string) (float64, error) {
	spelled := plain.Replace(cell)
	if !numeric.MatchString(spelled) {
		if missing.MatchString(cell) {
			return 0, errors.New("is not a finite number; correct it, or put # before the line to skip it")
		}
		return 0, errors.New("is not a number; correct it, put # before the line to skip it, or choose other columns with --columns")
	}
	whole, fraction, found := strings.Cut(spelled, string(n.decimal))
	allowed := (n.grouped || !strings.ContainsAny(whole, ".,")) && (n.spaced || !strings.Contains(whole, " "))
	if strings.ContainsAny(whole, ".,' ") && allowed && thousands.MatchString(whole) {
		whole = ungroup.Replace(whole)
	}
	if found {
		whole += "." + fraction
	}
	value, err := strconv.ParseFloat(whole, 64)
	if errors.Is(err, strconv.ErrRange) {
		return 0, errors.New("is too large for a 64-bit float; rescale the column")
	}
	if err != nil || !found && strings.Contains(whole, ".") {
		return 0, fmt.Errorf("is not a number with %q as its decimal mark; write all numbers alike, or pass --decimal or --delimiter", n.decimal)
	}
	return value, nil
}
