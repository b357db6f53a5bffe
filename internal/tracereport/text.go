package tracereport

import (
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxTextRows keeps a large job's summary on a screen or two.
const maxTextRows = 32

// WriteText writes the summary for a terminal.
func WriteText(w io.Writer, r *Record) error {
	s := Summarize(r)
	var b strings.Builder
	fmt.Fprintf(&b, "Traced %s for %s on %s.\n%s\n", printable(shorten(s.Command, 80)), microseconds(s.DurationMs*1e3),
		printable(shorten(strings.Join(s.Nodes, ", "), 80)), printable(s.headline()))
	for _, recovery := range s.Recoveries {
		fmt.Fprintf(&b, "\n%s\n%s\n", printable(recovery.Outcome), printable(recovery.WaitedFor))
	}
	for _, t := range s.tables() {
		fmt.Fprintf(&b, "\n%s (%s)\n", t.Title, printable(t.Source))
		writeTable(&b, t)
	}
	b.WriteString("\n")
	for _, line := range s.caveats() {
		fmt.Fprintf(&b, "note: %s\n", printable(line))
	}
	if s.complete() {
		b.WriteString("No events were dropped.\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// Brief returns the findings in a few lines for a terminal.
func Brief(r *Record) []string {
	s := Summarize(r)
	lines := []string{s.headline()}
	for _, recovery := range s.Recoveries[:min(len(s.Recoveries), 3)] {
		lines = append(lines, recovery.Outcome+" "+recovery.WaitedFor)
	}
	for i, line := range lines {
		lines[i] = printable(line)
	}
	return lines
}

func writeTable(b *strings.Builder, t table) {
	rows := append([][]string{t.Head}, t.Rows[:min(len(t.Rows), maxTextRows)]...)
	widths := make([]int, len(t.Head))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range rows {
		line := ""
		for i, cell := range row {
			width := widths[i]
			if i < t.Labels {
				width = -width
			}
			line += fmt.Sprintf("  %*s", width, printable(cell))
		}
		b.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	if more := len(t.Rows) - maxTextRows; more > 0 {
		fmt.Fprintf(b, "  and %d more, in the JSON and the HTML report\n", more)
	}
}

// printable keeps a traced program's text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsGraphic(c) {
			return c
		}
		return '?'
	}, text)
}

// someOf lists names, or the first few of many.
func someOf(names []string) string {
	const most = 4
	if len(names) > most+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}

func shorten(text string, limit int) string {
	if runes := []rune(text); len(runes) > limit {
		return string(runes[:limit-1]) + "…"
	}
	return text
}
