// Package alignment reads aligned DNA sequences from FASTA and PHYLIP files.
package alignment

import (
	"errors"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/rmastore/rmastore/examples/internal/text"
)

// A state is the set of bases that a character allows, one bit for each.
const (
	A byte = 1 << iota
	C
	G
	T
	Any = A | C | G | T // a gap, or an unknown base
)

// states holds the IUPAC codes and the usual spellings of a gap.
var states = [128]byte{
	'A': A, 'C': C, 'G': G, 'T': T, 'U': T,
	'R': A | G, 'Y': C | T, 'S': C | G, 'W': A | T, 'K': G | T, 'M': A | C,
	'B': Any &^ A, 'D': Any &^ C, 'H': Any &^ G, 'V': Any &^ T,
	'N': Any, 'X': Any, '?': Any, '-': Any, '~': Any,
}

// Alignment holds the states site by site, so that a site is a block of
// len(Names) bytes and any run of sites is a slice.
type Alignment struct {
	Names []string // for FASTA, the whole line after ">"
	Sites []byte   // taxon t at site s is Sites[s*len(Names)+t]
}

// Len returns the number of sites.
func (a Alignment) Len() int { return len(a.Sites) / max(len(a.Names), 1) }

// sequence is one taxon while it is being read.
type sequence struct {
	line   text.Line // where it is named
	name   string
	states []byte
}

// Read parses FASTA or PHYLIP, telling them apart by content.
func Read(r io.Reader) (Alignment, error) {
	lines, err := text.ReadLines(r)
	if err != nil {
		return Alignment{}, err
	}
	if len(lines) > 0 && strings.HasPrefix(strings.ToUpper(lines[0].Text), "#NEXUS") {
		return Alignment{}, lines[0].Errorf("this is a NEXUS file; export the alignment as FASTA or PHYLIP")
	}
	lines = slices.DeleteFunc(lines, func(line text.Line) bool { return strings.ContainsAny(text.Trim(line.Text)[:1], "#;") })
	if len(lines) == 0 {
		return Alignment{}, errors.New("the file holds no sequences")
	}
	read := readPHYLIP
	if strings.HasPrefix(text.Trim(lines[0].Text), ">") {
		read = readFASTA
	}
	sequences, err := read(lines)
	if err != nil {
		return Alignment{}, err
	}
	return transpose(sequences)
}

func readFASTA(lines []text.Line) ([]sequence, error) {
	var sequences []sequence
	for _, line := range lines {
		if name, ok := strings.CutPrefix(text.Trim(line.Text), ">"); ok {
			sequences = append(sequences, sequence{line: line, name: text.Trim(name)})
		} else if err := sequences[len(sequences)-1].extend(line, line.Text); err != nil {
			return nil, err
		}
	}
	return sequences, nil
}

// extend appends the states that characters, a part of line, stand for.
func (s *sequence) extend(line text.Line, characters string) error {
	for _, c := range characters {
		switch upper := unicode.ToUpper(c); {
		case int(c) < len(states) && states[upper] != 0:
			s.states = append(s.states, states[upper])
		case c == '.':
			return line.Errorf(`"." at site %d of %s may mean a gap or "as in the first sequence"; write "-" or the base`, len(s.states)+1, text.Quote(s.name))
		case !text.IsSpace(c):
			return line.Errorf(`%q at site %d of %s is not a DNA character; want A, C, G, T, U, an IUPAC code or "-"`, c, len(s.states)+1, text.Quote(s.name))
		}
	}
	return nil
}

func transpose(sequences []sequence) (Alignment, error) {
	first := sequences[0]
	seen := map[string]int{}
	for _, s := range sequences {
		switch {
		case s.name == "":
			return Alignment{}, s.line.Errorf("the sequence has no name; give it the one it has in the tree")
		case seen[s.name] > 0:
			return Alignment{}, s.line.Errorf("%s is also the name on line %d; rename one", text.Quote(s.name), seen[s.name])
		case len(s.states) == 0:
			return Alignment{}, s.line.Errorf("%s has no sites; add its sequence or delete it", text.Quote(s.name))
		case len(s.states) != len(first.states):
			return Alignment{}, s.line.Errorf("%s has %d sites, but %s has %d; align the sequences first",
				text.Quote(s.name), len(s.states), text.Quote(first.name), len(first.states))
		}
		seen[s.name] = s.line.Number
	}
	a := Alignment{Sites: make([]byte, len(sequences)*len(first.states))}
	for taxon, s := range sequences {
		a.Names = append(a.Names, s.name)
		for site, state := range s.states {
			a.Sites[site*len(sequences)+taxon] = state
		}
	}
	return a, nil
}
