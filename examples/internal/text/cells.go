package text

import (
	"regexp"
	"strings"
)

var (
	quoted        = regexp.MustCompile(`"[^"]*"`)
	tabbedCells   = regexp.MustCompile(`[^,\s] *\t\s*[^,\s]`)
	spacedNumbers = regexp.MustCompile(`\d\.? +[-+−.]?\d`)
	sheetError    = regexp.MustCompile(`^#(N/A|NV\b|DIV/0!|[A-Z]+[!?]|#+[,;\t]+[-#\d])`)
)

// IsComment reports whether a line of a table starts with # or %. A
// spreadsheet's error value, such as #N/A, is data gone wrong and no comment.
func (l Line) IsComment() bool {
	s := Trim(l.Text)
	return strings.HasPrefix(s, "%") || strings.HasPrefix(s, "#") && !sheetError.MatchString(s)
}

// Delimiter guesses what separates the cells of a row of numbers: a semicolon, a
// bar, a tab, a space or a comma. The comma comes last because it may be a
// decimal mark. A row with only one cell gives a space.
func (l Line) Delimiter() byte {
	bare := quoted.ReplaceAllString(l.Text, "0")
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

// Cells splits the line at delimiters outside double quotes. It trims space and
// quotes from each cell and drops empty cells at the end. A space as the
// delimiter stands for any run of spaces and tabs.
func (l Line) Cells(delimiter byte) []string {
	var cells []string
	start, inQuotes := 0, false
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
	for i := range len(l.Text) {
		if c := l.Text[i]; c == '"' {
			inQuotes = !inQuotes
		} else if !inQuotes && (c == delimiter || c == '\t' && delimiter == ' ') {
			add(i)
		}
	}
	add(len(l.Text))
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}
