package points

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"

	"github.com/rmastore/rmastore/examples/internal/text"
)

// This file decides which rows are points. Each row that it leaves out, or keeps
// in doubt, is named in a note.

var (
	statistic = regexp.MustCompile(`(?i)^(mean|average|avg|median|mittelwert|durchschnitt|moyenne|std|sd|st?d?[. ]*dev|standard deviation|variance)[.:]?$`)
	// These could as well be the names of points.
	weakStatistic = regexp.MustCompile(`(?i)^(min|max|minimum|maximum|count|all|overall|\d\d%)[.:]?$`)
	summaryWord   = regexp.MustCompile(`(?i)\b((sub)?totals?|sum|mean|average|median)\b`)
	labelsName    = regexp.MustCompile(`(?i)^(name|id|label|sample|country|gene|date|year)s?$`)
	year          = regexp.MustCompile(`^(19|20)\d\d$`)
)

// label is a row's first cell that is not empty.
func (r row) label() string {
	return r.cell(slices.IndexFunc(r.cells, func(cell string) bool { return cell != "" }))
}

// leaveOut removes the rows that pass test, and says so.
func (t *table) leaveOut(why string, test func(row) bool) {
	var gone text.Tally
	t.rows = slices.DeleteFunc(t.rows, func(r row) bool {
		out := test(r)
		if out {
			gone.Add(r.Line)
		}
		return out
	})
	t.notes = gone.Note(t.notes, why)
}

// isPoint reports whether a line, split its own way, is two or more values. Such
// a line is never a heading, even if the rest of the file is delimited otherwise.
func isPoint(line text.Line) bool {
	cells := line.Cells(line.Delimiter())
	return len(cells) > 1 && !slices.ContainsFunc(cells, func(cell string) bool { return !isValue(cell) })
}

// count returns how many of the cells to read are values and how many are words.
func (t *table) count(r row) (values, words int) {
	for i, cell := range r.cells {
		switch {
		case cell == "" || t.columns != nil && !slices.Contains(t.columns, i):
		case isValue(cell):
			values++
		default:
			words++
		}
	}
	return values, words
}

// skipSummaries drops the rows that are labelled as totals, and the statistics
// under the table. A label that most rows have, or that also occurs among the
// points, names a category.
func (t *table) skipSummaries() {
	end := len(t.rows)
	for end > 0 && (text.IsTotal(t.rows[end-1].label()) || statistic.MatchString(t.rows[end-1].label()) || weakStatistic.MatchString(t.rows[end-1].label())) {
		end--
	}
	body, foot := t.rows[:end], t.rows[end:]
	if !slices.ContainsFunc(body, func(r row) bool { return slices.ContainsFunc(r.cells, isNumber) }) {
		return
	}
	summaries, totals := map[int]bool{}, 0
	for _, r := range foot {
		summaries[r.Number] = !slices.ContainsFunc(body, func(above row) bool { return above.label() == r.label() })
	}
	if !slices.ContainsFunc(foot, func(r row) bool { return summaries[r.Number] && !weakStatistic.MatchString(r.label()) }) {
		clear(summaries)
	}
	isTotal := func(r row) bool { return text.IsTotal(r.label()) && slices.ContainsFunc(r.cells, isNumber) }
	for _, r := range t.rows {
		if isTotal(r) {
			totals++
		}
	}
	few := 2*totals <= len(t.rows)
	t.leaveOut("left out as a summary of other rows, which another label would keep", func(r row) bool { return summaries[r.Number] || few && isTotal(r) })
}

// skipHeadings drops the lines above the data. A line that may be a mistyped
// point stays, to be reported.
func (t *table) skipHeadings() error {
	if len(t.rows) == 0 {
		return errors.New("the file holds no points")
	}
	// Rows may have labels, so a point is all values or looks like the last row that has any.
	var last row
	lastValues := 0
	for i := len(t.rows) - 1; i >= 0 && lastValues == 0; i-- {
		last = t.rows[i]
		lastValues, _ = t.count(last)
	}
	first := slices.IndexFunc(t.rows, func(r row) bool {
		values, words := t.count(r)
		return values > 0 && (words == 0 || values == lastValues && len(r.cells) == len(last.cells))
	})
	if first < 0 {
		first = len(t.rows) - 1
	}
	model := t.rows[first]
	width := len(model.cells)
	dims, _ := t.count(model)
	// Names and units have words where points have values, and no number there.
	names := func(r row) (words bool) {
		for i, cell := range r.cells {
			if isValue(model.cell(i)) && isNumber(cell) {
				return false
			}
			words = words || isValue(model.cell(i)) && cell != "" && !isValue(cell)
		}
		return words
	}
	header := slices.IndexFunc(t.rows[:first], func(r row) bool { return width > 1 && len(r.cells) == width && names(r) })
	for ; first > 0; first-- {
		above := t.rows[first-1]
		if isPoint(above.Line) || header >= 0 && header < first-1 && t.delimiter != ' ' && !names(above) {
			continue
		}
		values, _ := t.count(above)
		if values == 0 || len(above.cells) == width && names(above) {
			t.header = above
			break
		}
		if values < dims && len(above.cells) != width && !isValue(above.cells[0]) {
			break
		}
	}
	start := t.rows[first].Number
	t.leaveOut("took for headings", func(r row) bool { return r.Number < start })
	if values, _ := t.count(t.rows[0]); values == 0 && !isPoint(t.rows[0].Line) && (header < 0 || len(t.rows) == 1) {
		return t.rows[0].Errorf("%s holds no number to read, nor does any line before it; want one point on each line", text.Quote(t.rows[0].Text))
	}
	t.leaveOut("left out as the header again", func(r row) bool { return slices.Equal(r.cells, t.header.cells) })
	if len(t.rows) == 0 {
		return errors.New("the file holds no points")
	}
	return nil
}

// checkFirstRow refuses a first row that is as likely a header of numbers, such as years.
func (t *table) checkFirstRow() error {
	allYears := func(r row) bool {
		numbers := slices.DeleteFunc(slices.Clone(r.cells), func(cell string) bool { return !isValue(cell) })
		return len(numbers) > 1 && !slices.ContainsFunc(numbers, func(cell string) bool { return !year.MatchString(cell) })
	}
	first := t.rows[0]
	if len(t.header.cells) == len(first.cells) || len(t.rows) == 1 {
		return nil
	}
	if allYears(first) && !slices.ContainsFunc(t.rows[1:], allYears) || labelsName.MatchString(first.cells[0]) && t.rows[1].cell(0) != first.cells[0] {
		return first.Errorf("%s may be a point or the columns' names; put # before it to skip it, or name the columns to read with --columns to keep it", text.Quote(first.Text))
	}
	return nil
}

// noteComments names the comments that would have been points.
func (t *table) noteComments(comments []text.Line) {
	var like text.Tally
	for _, line := range comments {
		r := row{line, line.Cells(t.delimiter)}
		if len(r.cells) == len(t.rows[0].cells) && len(r.cells) > 1 && isNumber(r.cell(t.columns[len(t.columns)-1])) {
			like.Add(line)
		}
	}
	t.notes = like.Note(t.notes, "left out as a comment, though it looks like a point")
}

// weighDoubts looks at the values for rows that may be no points. A last row
// that is the sum of the others goes if its label agrees; the rest are only named.
func (t *table) weighDoubts(set *Set) {
	n := set.Len()
	first, last := t.rows[0], t.rows[n-1]
	adds := n > 2
	for d := 0; adds && d < set.Dims; d++ {
		sum := 0.0
		for i := range n - 1 {
			sum += set.Values[i*set.Dims+d]
		}
		adds = math.Abs(sum-set.Values[(n-1)*set.Dims+d]) <= 1e-4*math.Abs(sum)
	}
	unlabelled := !slices.ContainsFunc(last.cells, isLabel) && t.all(func(r row) bool { return r.Number == last.Number || slices.ContainsFunc(r.cells, isLabel) })
	if adds && (unlabelled || slices.ContainsFunc(last.cells, summaryWord.MatchString)) {
		set.Values = set.Values[:(n-1)*set.Dims]
		t.leaveOut("left out as the sum of the rows above", func(r row) bool { return r.Number == last.Number })
	}
	var doubtful text.Tally
	for _, r := range t.rows {
		counts := r.Number == first.Number && t.header.Number == 0 && r.cell(0) == strconv.Itoa(n-1) && (len(r.cells) == 1 || r.cell(1) == fmt.Sprint(set.Dims))
		if counts || r.Number == last.Number && (adds || weakStatistic.MatchString(r.label())) || text.IsTotal(r.label()) || summaryWord.MatchString(r.label()) {
			doubtful.Add(r.Line)
		}
	}
	t.notes = doubtful.Note(t.notes, "read as a point, though it may count or sum up other rows (put # before it to skip it)")
}
