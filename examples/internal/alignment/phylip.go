package alignment

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/text"
)

const strictNameLength = 10

// dialect is one of the four ways to write PHYLIP. The file does not say which.
type dialect struct {
	taxa, sites int
	strict      bool // names fill ten columns; otherwise they end at a space
	interleaved bool // the taxa take turns; otherwise each is given whole
}

// readPHYLIP tries every dialect. Those that fit the declared counts must agree.
// If none fits, the one that read the most has the most useful complaint.
func readPHYLIP(lines []text.Line) ([]sequence, error) {
	header := lines[0]
	fields := append(strings.FieldsFunc(header.Text, text.IsSpace), "", "")
	taxa, badTaxa := strconv.Atoi(fields[0])
	sites, badSites := strconv.Atoi(fields[1])
	if badTaxa != nil || badSites != nil || taxa < 1 || sites < 1 {
		return nil, header.Errorf(`%s starts neither FASTA (">name") nor PHYLIP (the numbers of taxa and sites); if it is a title, put # before it`, text.Quote(header.Text))
	}
	if taxa >= len(lines) {
		return nil, header.Errorf("declares %d taxa, but only %d lines follow; correct the number or restore the rest", taxa, len(lines)-1)
	}
	var found []sequence
	var complaint error
	furthest := -1
	for _, d := range []dialect{{taxa, sites, false, false}, {taxa, sites, false, true}, {taxa, sites, true, false}, {taxa, sites, true, true}} {
		if option := strings.ToUpper(fields[2]); option == "I" && !d.interleaved || option == "S" && d.interleaved {
			continue
		}
		sequences, err := d.read(lines[1:])
		switch {
		case err != nil:
			if progress := d.progress(sequences); progress > furthest {
				complaint, furthest = err, progress
			}
		case found == nil:
			found = sequences
		case !slices.EqualFunc(found, sequences, func(a, b sequence) bool { return bytes.Equal(a.states, b.states) }):
			return nil, header.Errorf("the file can be read in two ways; add I (interleaved) or S (sequential) after %s, or save it as FASTA", text.Quote(header.Text))
		}
	}
	if found == nil {
		return nil, complaint
	}
	return found, nil
}

// progress counts the sites that a failed reading placed plausibly.
func (d dialect) progress(sequences []sequence) (sites int) {
	for _, s := range sequences {
		if len(s.states) <= d.sites || d.interleaved {
			sites += min(len(s.states), d.sites)
		}
	}
	return sites
}

// read returns what it has read so far even when it fails.
func (d dialect) read(lines []text.Line) ([]sequence, error) {
	var sequences []sequence
	for i, line := range lines {
		characters := line.Text
		taxon := i % d.taxa
		if !d.interleaved {
			if taxon = len(sequences); taxon > 0 && len(sequences[taxon-1].states) < d.sites {
				taxon--
			}
		}
		if taxon == d.taxa {
			return sequences, line.Errorf("%s follows the last of the %d taxa declared; correct that number or delete the rest", text.Quote(line.Text), d.taxa)
		}
		if name, rest := d.cutName(line.Text); taxon == len(sequences) {
			sequences, characters = append(sequences, sequence{line: line, name: name}), rest
		} else if d.interleaved && name == sequences[taxon].name && !isDNA(name) {
			characters = rest // Some programs repeat the names in every block.
		}
		s := &sequences[taxon]
		if err := s.extend(line, characters); err != nil {
			return sequences, err
		}
		if len(s.states) > d.sites {
			return sequences, line.Errorf("%s has more than the %d sites declared; correct the sequence or that number", text.Quote(s.name), d.sites)
		}
	}
	for _, s := range sequences {
		if len(s.states) < d.sites {
			return sequences, s.line.Errorf("%s has %d of the %d sites declared; correct the sequence or that number", text.Quote(s.name), len(s.states), d.sites)
		}
	}
	if len(sequences) < d.taxa {
		return sequences, lines[len(lines)-1].Errorf("the file ends after %d of the %d taxa declared; correct that number or restore the rest", len(sequences), d.taxa)
	}
	return sequences, nil
}

func isDNA(characters string) bool { return new(sequence).extend(text.Line{}, characters) == nil }

func (d dialect) cutName(line string) (name, rest string) {
	if d.strict {
		columns := 0
		for i := range line {
			if columns++; columns > strictNameLength {
				return text.Trim(line[:i]), line[i:]
			}
		}
		return text.Trim(line), ""
	}
	line = text.Trim(line)
	if end := strings.IndexFunc(line, text.IsSpace); end >= 0 {
		return line[:end], line[end:]
	}
	return line, ""
}
