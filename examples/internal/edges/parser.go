package edges

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/text"
)

var (
	number     = regexp.MustCompile(`^[-+−]?\d[\d.,]*([eE][-+]?\d+)?$`)
	scientific = regexp.MustCompile(`^([-+]?\d)(?:\.(\d+))?[eE]\+?(\d\d?)$`)
	sourceName = regexp.MustCompile(`(?i)^#? ?(source|src|from)[ _]?(node)?[ _]?(id)?$`)
	targetName = regexp.MustCompile(`(?i)^#? ?(target|dst|dest|destination|to)[ _]?(node)?[ _]?(id)?$`)
)

// parser holds what the lines so far have shown.
type parser struct {
	heading        text.Line // the last line of words above the edges
	names          text.Line // the same, or a comment after it
	first          text.Line // the first edge, which sets the layout below
	delimiter      byte
	width          int
	source, target int // columns, from 0
	edges          []edge
	notes          []string

	joined, headings, totals text.Tally
}

func (p *parser) add(line text.Line) error {
	switch {
	case strings.HasPrefix(line.Text, "%%MatrixMarket"):
		return line.Errorf("this is a Matrix Market file; delete this line and the line of sizes to make it an edge list")
	case line.IsComment():
		p.names = text.Line{Text: strings.TrimLeft(line.Text, "#% \t")}
		return nil
	case strings.Trim(line.Text, " \t,;|\"") == "":
		return nil
	case line.Text == p.heading.Text: // Joined files repeat their header.
		p.headings.Add(line)
		return nil
	case p.width == 0 && isHeading(line) && !p.fitsNames(line):
		p.heading, p.names = line, line
		p.headings.Add(line)
		return nil
	case p.width == 0:
		p.learnLayout(line)
	}
	cells := line.Cells(p.delimiter)
	if len(p.edges) > 0 && len(cells) > 0 && !startsWithDigit(cells[0]) && text.IsTotal(cells[0]) {
		p.totals.Add(line)
		return nil
	}
	if len(cells) != p.width && p.width == 2 { // With two columns, any delimiter will do.
		cells = line.Cells(delimiterOf(line))
	}
	if len(cells) <= max(p.source, p.target) {
		return line.Errorf("%s is not a source and a target; correct it, or put # before the line to skip it", text.Quote(line.Text))
	}
	if len(cells) != p.width && (p.delimiter == ' ' || p.width == 2 && number.MatchString(cells[2])) {
		return line.Errorf("%s does not have the %d columns of line %d; write one edge on each line, all alike", text.Quote(line.Text), p.width, p.first.Number)
	}
	source, badSource := parseID(cells[p.source])
	target, badTarget := parseID(cells[p.target])
	if err := cmp.Or(badSource, badTarget); err != nil {
		return line.Errorf("%v; correct it, or put # before the line to skip it", err)
	}
	p.edges = append(p.edges, edge{source, target})
	return nil
}

func delimiterOf(line text.Line) byte {
	if delimiter := line.Delimiter(); delimiter != '\t' {
		return delimiter
	}
	return ' ' // Tabs and spaces mix freely.
}

// isHeading tells a title or header from a first edge, even a mistyped one.
func isHeading(line text.Line) bool {
	cells := slices.DeleteFunc(line.Cells(delimiterOf(line)), func(cell string) bool { return cell == "" })
	isNumber := func(i int) bool { return i >= 0 && i < len(cells) && number.MatchString(cells[i]) }
	last := len(cells) - 1
	endsLikeEdge := isNumber(last) && (last == 1 || isNumber(last-1))
	return !isNumber(0) && !endsLikeEdge
}

// startsWithDigit spares most lines a slower test.
func startsWithDigit(cell string) bool { return cell != "" && '0' <= cell[0] && cell[0] <= '9' }

// fitsNames reports whether line has a number under a header's source or target.
func (p *parser) fitsNames(line text.Line) bool {
	names, cells := p.names.Cells(delimiterOf(line)), line.Cells(delimiterOf(line))
	for i, name := range names[:min(len(names), len(cells))] {
		if (sourceName.MatchString(name) || targetName.MatchString(name)) && number.MatchString(cells[i]) {
			return true
		}
	}
	return false
}

// learnLayout finds the source and target columns, given the first edge.
func (p *parser) learnLayout(line text.Line) {
	p.first, p.delimiter = line, delimiterOf(line)
	cells := line.Cells(p.delimiter)
	p.width = max(len(cells), 2)
	names := p.names.Cells(p.delimiter)
	if len(names) != p.width && p.delimiter == ' ' {
		names = p.names.Cells('\t')
	}
	if len(names) != p.width {
		names = nil
	}
	p.source, p.target = slices.IndexFunc(names, sourceName.MatchString), slices.IndexFunc(names, targetName.MatchString)
	if p.source < 0 || p.target < 0 {
		// Pass empty columns, dates, and the unnamed row numbers of pandas and R.
		unused := func(i int) bool {
			return names != nil && names[i] == "" || names == nil && cells[i] == "" || text.IsDate(cells[i])
		}
		for p.source = 0; p.source+2 < p.width && unused(p.source); {
			p.source++
		}
		p.target = p.source + 1
	}
	if p.width > 2 || p.source > 0 {
		p.notes = append(p.notes, fmt.Sprintf("read only column %d, as the source, and column %d, as the target", p.source+1, p.target+1))
	}
}

// parseID also accepts whole numbers as data frames write them: 12.0, 1.20e+01
// and 1e+05, but not 1.23E+11, which has lost its last digits.
func parseID(cell string) (int64, error) {
	digits := strings.Replace(strings.TrimSuffix(cell, ".0"), "−", "-", 1)
	if strings.ContainsAny(digits, "eE") {
		if parts := scientific.FindStringSubmatch(digits); parts != nil {
			exponent, _ := strconv.Atoi(parts[3])
			fraction := cmp.Or(parts[2], strings.Repeat("0", exponent))
			if len(fraction) < exponent {
				return 0, fmt.Errorf("id %s may have been rounded; save the ids in plain digits", text.Quote(cell))
			}
			if strings.Trim(fraction[exponent:], "0") == "" {
				digits = parts[1] + fraction[:exponent]
			}
		}
	}
	id, err := strconv.ParseInt(digits, 10, 64)
	if errors.Is(err, strconv.ErrRange) {
		return 0, fmt.Errorf("id %s does not fit in a signed 64-bit integer", text.Quote(cell))
	}
	if err != nil {
		return 0, fmt.Errorf("id %s is not an integer in plain digits", text.Quote(cell))
	}
	return id, nil
}
