package text

import (
	"fmt"
	"iter"
	"regexp"
	"strings"
)

// maxRecordLines bounds how far a quote that was never closed is followed.
const maxRecordLines = 1000

var (
	quoted        = regexp.MustCompile(`(^|[,;|\s])"([^"]|"")*"`)
	timeOfDay     = regexp.MustCompile(` \d\d?:\d\d`)
	tabbedCells   = regexp.MustCompile(`[^,\s] *\t\s*[^,\s]`)
	spacedNumbers = regexp.MustCompile(`\d\.? +[-+−.]?\d`)
	sheetError    = regexp.MustCompile(`^#(N/A|NV\b|DIV/0!|[A-Z]+[!?]|#+[,;\t]+[-#\d])`)
	date          = regexp.MustCompile(`^(\d{4}[-/]\d\d?[-/]\d\d?|\d{4}\.\d\d?\.\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4}|\d\d?\. ?\d\d?\. ?(\d\d|\d{4}))($|[ T])`)
	total         = regexp.MustCompile(`(?i)^[*_ ]*((grand|sub|gesamt|zwischen)[- ]?)?(totals?|totale|totaal|sum|summe|suma|soma|somme|gesamt|insgesamt|итого|合計|合计|总计|σ)( ?\(.*\))?[:*_ ]*$`)
)

// IsDate reports whether a cell is a date in digits, with or without a time.
func IsDate(cell string) bool { return date.MatchString(cell) }

// IsTotal reports whether a cell is how a spreadsheet labels a row of sums.
func IsTotal(cell string) bool { return total.MatchString(cell) }

// IsComment reports whether a line of a table starts with # or %, or is a fence
// of Markdown. A spreadsheet's error value, such as #N/A, is data gone wrong.
func (l Line) IsComment() bool {
	s := Trim(l.Text)
	return strings.HasPrefix(s, "%") || strings.HasPrefix(s, "```") || strings.HasPrefix(s, "#") && !sheetError.MatchString(s)
}

// Records joins the lines that a quoted cell runs across, and tells joined of
// each row that it so makes.
func Records(lines iter.Seq2[Line, error], joined func(Line)) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		var open Line
		for line, err := range lines {
			if open.Number > 0 && err == nil {
				if line.Number-open.Number > maxRecordLines {
					break
				}
				line = Line{open.Number, open.Text + "\n" + line.Text}
			}
			unclosed, stray := line.quoting()
			if open.Number > 0 && stray {
				break
			}
			if unclosed && !line.IsComment() {
				open = line
				continue
			}
			if open.Number > 0 && err == nil {
				joined(line)
			}
			if open = (Line{}); !yield(line, err) || err != nil {
				return
			}
		}
		if open.Number > 0 {
			yield(Line{}, open.Errorf("a quote in %s is never closed; close it or delete it", Quote(open.Text)))
		}
	}
}

// quoting reports whether the line ends inside a quoted cell, and whether one
// that ran across lines is closed in the middle of a word.
func (l Line) quoting() (unclosed, stray bool) {
	const marks = ",;|\t"
	s := l.Text
	for i := 0; i < len(s); i++ {
		if s[i] != '"' {
			continue
		}
		if before := strings.TrimRight(s[:i], " "); before != "" && strings.IndexByte(marks, before[len(before)-1]) < 0 {
			continue // an inch mark, or a quotation within a title
		}
		end := closingQuote(s, i)
		if end < 0 {
			return true, stray
		}
		if end+1 < len(s) && strings.IndexByte(marks+" ", s[end+1]) < 0 && strings.Contains(s[i:end], "\n") {
			stray = true
		}
		i = end
	}
	return false, stray
}

// closingQuote finds the end of the cell that s[start] opens, or returns -1.
func closingQuote(s string, start int) int {
	for i := start + 1; i < len(s); i++ {
		if strings.HasPrefix(s[i:], `""`) {
			i++
		} else if s[i] == '"' {
			return i
		}
	}
	return -1
}

// Delimiter guesses what separates the cells of a row of numbers: a semicolon, a
// bar, a tab, a space or a comma. The comma comes last because it may be a
// decimal mark. A row with only one cell gives a space.
func (l Line) Delimiter() byte {
	bare := timeOfDay.ReplaceAllString(quoted.ReplaceAllString(l.Text, "${1}0"), "T")
	switch {
	case strings.Contains(bare, ";"):
		return ';'
	case strings.Contains(bare, "|"):
		return '|'
	case tabbedCells.MatchString(bare):
		return '\t'
	case strings.Contains(bare, ",") && !spacedNumbers.MatchString(bare):
		return ','
	}
	return ' '
}

// Cells splits the line at delimiters outside quoted cells. It trims space and
// quotes from each cell and drops empty cells at the end. A space as the
// delimiter stands for any run of spaces and tabs.
func (l Line) Cells(delimiter byte) []string {
	var cells []string
	start := 0
	add := func(end int) {
		cell := Trim(l.Text[start:end])
		start = end + 1
		if cell == "" && delimiter == ' ' {
			return
		}
		if n := len(cell); n >= 2 && cell[0] == cell[n-1] && (cell[0] == '"' || cell[0] == '\'') {
			cell = Trim(cell[1 : n-1])
		}
		cells = append(cells, cell)
	}
	for i := 0; i < len(l.Text); i++ {
		if c := l.Text[i]; c == '"' && Trim(l.Text[start:i]) == "" {
			i = max(i, closingQuote(l.Text, i))
		} else if c == delimiter || c == '\t' && delimiter == ' ' {
			add(i)
		}
	}
	add(len(l.Text))
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// A Tally counts the lines that a reader treated in one way, for a note.
type Tally struct {
	shown []string
	count int
}

// Add counts a line.
func (t *Tally) Add(line Line) {
	const maxShown = 5
	if t.count++; t.count <= maxShown {
		t.shown = append(t.shown, fmt.Sprintf("line %d, %s", line.Number, Quote(line.Text)))
	}
}

// Note appends to notes what was done and to which lines, if there were any.
func (t *Tally) Note(notes []string, done string) []string {
	if t.count == 0 {
		return notes
	}
	note := done + ": " + strings.Join(t.shown, "; ")
	if more := t.count - len(t.shown); more > 0 {
		note += fmt.Sprintf("; and %d more", more)
	}
	return append(notes, note)
}
