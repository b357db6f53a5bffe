// Package points reads a table of numbers, one point to a row, as spreadsheets
// and scripts save it. Where a file could mean two things it does not guess: the
// error names the line, the value and the fix.
package points

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/text"
)

// Set is a list of points.
type Set struct {
	Dims   int
	Values []float64 // point i is Values[i*Dims : (i+1)*Dims]
	Notes  []string  // what was left out or assumed, to show to the user
}

// Len returns the number of points.
func (s Set) Len() int { return len(s.Values) / max(s.Dims, 1) }

type row struct {
	text.Line
	cells []string
}

// cell returns "" for a column that the row does not reach.
func (r row) cell(column int) string {
	if column < 0 || column >= len(r.cells) {
		return ""
	}
	return r.cells[column]
}

// width counts the cells up to the last that is not a label.
func (r row) width() int {
	n := len(r.cells)
	for n > 0 && (r.cells[n-1] == "" || isLabel(r.cells[n-1])) {
		n--
	}
	return n
}

// table is a file on its way to becoming a Set.
type table struct {
	delimiter byte
	columns   []int // those to read, from 0; nil until known
	header    row   // the last line of words above the data, if any
	rows      []row
	notes     []string
}

// Read parses r with these options. Titles and a header above the data, rows of
// totals and columns of labels or dates are skipped with a note; comments and
// empty rows without. Ragged rows, missing values, NaN and Inf are errors.
func (o Options) Read(r io.Reader) (Set, error) {
	var lines, comments []text.Line
	var joined text.Tally
	for line, err := range text.Records(text.Lines(r), joined.Add) {
		switch {
		case err != nil:
			return Set{}, err
		case line.IsComment():
			comments = append(comments, line)
		default:
			lines = append(lines, line)
		}
	}
	t := table{delimiter: o.Delimiter, columns: o.Columns, notes: joined.Note(nil, "read as one row, with a line break in quotes")}
	if t.delimiter == 0 {
		t.delimiter = delimiterOf(lines)
	}
	for _, line := range lines {
		if cells := line.Cells(t.delimiter); len(cells) > 0 {
			t.rows = append(t.rows, row{line, cells})
		}
	}
	t.skipSummaries()
	if err := t.skipHeadings(); err != nil {
		return Set{}, err
	}
	if err := t.checkShape(o); err != nil {
		return Set{}, err
	}
	if t.columns == nil {
		t.chooseColumns()
	}
	if len(t.columns) == 0 {
		return Set{}, t.rows[0].Errorf("%s holds no number between its delimiters; pass --delimiter", text.Quote(t.rows[0].Text))
	}
	set, err := t.parse(o.Decimal)
	if err != nil {
		return Set{}, err
	}
	t.noteComments(comments)
	t.weighDoubts(&set)
	set.Notes = t.notes
	return set, nil
}

// delimiterOf obeys Excel's "sep=" line, or lets the last rows vote, since they
// are the least likely to be titles.
func delimiterOf(lines []text.Line) byte {
	if len(lines) > 0 {
		if named, ok := strings.CutPrefix(lines[0].Text, "sep="); ok && len(named) == 1 {
			return named[0]
		}
	}
	var votes [256]int
	best := byte(',')
	last := lines[max(0, len(lines)-50):]
	for _, line := range last {
		if strings.ContainsAny(line.Text, "0123456789") {
			delimiter := line.Delimiter()
			if votes[delimiter]++; votes[delimiter] >= votes[best] {
				best = delimiter
			}
		}
	}
	if best == '\t' && slices.ContainsFunc(last, func(line text.Line) bool { return line.Delimiter() == ' ' && isPoint(line) }) {
		return ' ' // Typed by hand, with tabs and spaces mixed.
	}
	return best
}

// checkShape refuses ragged rows, and tables that can be read in two ways.
func (t *table) checkShape(o Options) error {
	first := t.rows[0]
	width, named := len(first.cells), len(t.header.cells)
	if t.columns != nil {
		return nil // The user has said what to read; parse checks that it is there.
	}
	for _, r := range t.rows {
		if len(r.cells) != width && r.width() != first.width() {
			return r.Errorf("%s has %d values, but line %d has %d; fill in what is missing, or put # before a line to skip it",
				text.Quote(r.Text), len(r.cells), first.Number, width)
		}
	}
	if t.delimiter != ' ' && named > 1 && named < first.width() {
		return first.Errorf("%s has %d values under the %d names on line %d; if commas are decimal marks, save the file with semicolons; otherwise choose with --columns",
			text.Quote(first.Text), width, named, t.header.Number)
	}
	if t.delimiter == ',' && width == 2 && named < 2 && o.Delimiter == 0 && t.all(func(r row) bool { return commaPair.MatchString(r.Text) }) {
		if named == 1 || o.Decimal == ',' || !t.all(func(r row) bool { return r.cells[1] == "0" || r.cells[1][0] != '0' }) {
			return first.Errorf("%s may be two numbers or one with a decimal comma; pass --delimiter comma for two, --delimiter semicolon for one", text.Quote(first.Text))
		}
		t.notes = append(t.notes, fmt.Sprintf("read %s as two numbers; if the comma is a decimal mark, pass --delimiter semicolon", text.Quote(first.Text)))
	}
	fractional := func(r row) bool { return strings.ContainsAny(strings.Join(r.cells, ""), ".,") }
	numbered := slices.DeleteFunc(slices.Clone(first.cells), func(cell string) bool { return cell == "" })
	if named == 0 && len(numbered) > 1 && isCount(numbered) && len(t.rows) > 1 && t.all(func(r row) bool { return r.Number == first.Number || fractional(r) }) {
		return first.Errorf("%s may be a point or the columns' numbers; put # before it to skip it, or pass --columns 1-%d to keep it", text.Quote(first.Text), width)
	}
	return t.checkFirstRow()
}

func (t *table) all(test func(row) bool) bool {
	return !slices.ContainsFunc(t.rows, func(r row) bool { return !test(r) })
}

// holdsLabels reports whether a column has labels, and no number.
func (t *table) holdsLabels(column int) bool {
	return t.all(func(r row) bool { return !isNumber(r.cell(column)) }) &&
		slices.ContainsFunc(t.rows, func(r row) bool { return isLabel(r.cell(column)) })
}

// chooseColumns takes all but the columns of labels, those with neither a name
// nor values, and the unnamed column of row numbers that pandas and R put first.
func (t *table) chooseColumns() {
	width := 0
	for _, r := range t.rows {
		width = max(width, len(r.cells))
	}
	if named := len(t.header.cells); named > width && t.delimiter != ' ' {
		t.notes = append(t.notes, fmt.Sprintf("line %d has %d names, but only %d columns have values", t.header.Number, named, width))
	}
	for column := range width {
		empty := t.all(func(r row) bool { return r.cell(column) == "" })
		switch {
		case empty && t.header.cell(column) == "":
		case empty:
			t.notes = append(t.notes, fmt.Sprintf("left out column %d, %s, which is empty", column+1, text.Quote(t.header.cell(column))))
		case (len(t.rows) > 1 || len(t.header.cells) == width) && t.holdsLabels(column):
			t.notes = append(t.notes, fmt.Sprintf("left out column %d, which holds words or dates", column+1))
		default:
			t.columns = append(t.columns, column)
			if name := t.header.cell(column); labelsName.MatchString(name) {
				t.notes = append(t.notes, fmt.Sprintf("read column %d, %s, as a coordinate; --columns can leave it out", column+1, text.Quote(name)))
			}
		}
	}
	if len(t.columns) > 1 && t.columns[0] == 0 && len(t.header.cells) >= width && t.header.cells[0] == "" {
		t.columns = t.columns[1:]
		t.notes = append(t.notes, "left out column 1, which has no name, as row labels; --columns can include it")
	}
}

func (t *table) parse(decimal byte) (Set, error) {
	for _, r := range t.rows {
		for _, column := range t.columns {
			if r.cell(column) == "" {
				return Set{}, r.Errorf("column %d of %s is empty; fill it in, or put # before the line to skip it", column+1, text.Quote(r.Text))
			}
		}
	}
	style, err := t.notation(decimal)
	if err != nil {
		return Set{}, err
	}
	set := Set{Dims: len(t.columns), Values: make([]float64, 0, len(t.rows)*len(t.columns))}
	for _, r := range t.rows {
		for _, column := range t.columns {
			value, err := style.parse(r.cells[column])
			if err != nil {
				return Set{}, r.Errorf("column %d: %s %v", column+1, text.Quote(r.cells[column]), err)
			}
			set.Values = append(set.Values, value)
		}
	}
	return set, nil
}
