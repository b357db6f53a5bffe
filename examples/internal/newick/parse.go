package newick

import (
	"errors"
	"io"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/text"
)

// maxDepth keeps recursion over a tree far from the limit of the stack.
const maxDepth = 100_000

var (
	decimalComma = regexp.MustCompile(`^\d+,\d+([eE][-+]?\d+)?\s*[,)]`)
	// counts is the first line of PAML's tree files, taxa and trees, or of PHYLIP's, trees alone.
	counts = regexp.MustCompile(`^(?:(\d+)\s+)?(\d+)$`)
	// branchClass is PAML's mark on a branch or a clade, such as "#1".
	branchClass = regexp.MustCompile(`(^|\s)[#$]\s*\d+$`)
)

// Read parses one tree. It accepts quoted names, [comments], any number of
// children, missing lengths, line breaks between items and a missing semicolon.
// Every leaf must have a name of its own. A first line of counts, as PAML and
// PHYLIP write it, must be true.
func Read(r io.Reader) (Tree, error) {
	lines, err := text.ReadLines(r)
	if err != nil {
		return nil, err
	}
	if len(lines) > 0 && strings.HasPrefix(strings.ToUpper(lines[0].Text), "#NEXUS") {
		return nil, lines[0].Errorf("this is a NEXUS file; export the tree as Newick")
	}
	var source strings.Builder
	var header text.Line
	number := 1
	for _, line := range lines {
		if source.Len() == 0 && line.IsComment() {
			continue
		}
		if source.Len() == 0 && header.Number == 0 && counts.MatchString(text.Trim(line.Text)) {
			header = line
			continue
		}
		if strings.HasPrefix(line.Text, "//") && strings.HasSuffix(text.Trim(source.String()), ";") {
			break // PAML's end of file, after which people keep notes
		}
		source.WriteString(strings.Repeat("\n", line.Number-number) + line.Text)
		number = line.Number
	}
	p := parser{source: source.String(), leaves: map[string]bool{}}
	tree, err := p.parse()
	if err != nil || header.Number == 0 {
		return tree, err
	}
	declared, leaves := counts.FindStringSubmatch(text.Trim(header.Text)), strconv.Itoa(len(p.leaves))
	if declared[1] == "" && (declared[2] == "1" || declared[2] == leaves) || declared[1] == leaves && declared[2] == "1" {
		return tree, nil
	}
	return nil, header.Errorf("%s does not count the one tree of %s leaves that follows; correct the line or delete it", text.Quote(header.Text), leaves)
}

type parser struct {
	source string
	at     int
	tree   Tree
	leaves map[string]bool
}

func (p *parser) rest() string { return p.source[p.at:] }

func (p *parser) errorf(format string, args ...any) error {
	return text.Line{Number: 1 + strings.Count(p.source[:p.at], "\n")}.Errorf(format, args...)
}

func (p *parser) unexpected(want string) error {
	switch {
	case p.rest() == "":
		return p.errorf("the file ends where %s should be; restore the rest of the tree", want)
	case p.rest()[0] == '[':
		return p.errorf(`the comment at %s never ends; add "]"`, text.Quote(p.rest()))
	}
	return p.errorf("want %s at %s", want, text.Quote(p.rest()))
}

// skip passes space and comments, which may nest. It stops at one that never ends.
func (p *parser) skip() {
	depth := 0
	start := p.at
	for i, c := range p.source[start:] {
		if depth == 0 {
			p.at = start + i
		}
		switch {
		case c == '[':
			depth++
		case c == ']' && depth > 0:
			depth--
		case depth == 0 && !text.IsSpace(c):
			return
		}
	}
	if depth == 0 {
		p.at = len(p.source)
	}
}

// take consumes c if it comes next.
func (p *parser) take(c byte) bool {
	p.skip()
	if p.at < len(p.source) && p.source[p.at] == c {
		p.at++
		return true
	}
	return false
}

// word consumes the text up to the next punctuation or line break.
func (p *parser) word() string {
	word := p.rest()
	if end := strings.IndexAny(word, punctuation+"\n"); end >= 0 {
		word = word[:end]
	}
	p.at += len(word)
	return text.Trim(branchClass.ReplaceAllString(text.Trim(word), ""))
}

func (p *parser) parse() (Tree, error) {
	if p.skip(); p.rest() == "" {
		return nil, errors.New("the file holds no tree")
	}
	if p.rest()[0] != '(' {
		return nil, p.unexpected(`the "(" that starts a Newick tree`)
	}
	if err := p.node(0); err != nil {
		return nil, err
	}
	ended := p.take(';')
	if p.skip(); p.rest() == "" {
		return p.tree, nil
	}
	if ended {
		return nil, p.errorf("%s follows the tree; keep one tree in the file", text.Quote(p.rest()))
	}
	return nil, p.unexpected(`the final ";"`)
}

// node parses a subtree and appends it, its root last.
func (p *parser) node(depth int) (err error) {
	if depth > maxDepth {
		return p.errorf("the tree is more than %d levels deep", maxDepth)
	}
	var node Node
	if p.take('(') {
		for more := true; more; more = p.take(',') {
			if err := p.node(depth + 1); err != nil {
				return err
			}
			node.Children = append(node.Children, p.tree.Root())
		}
		if !p.take(')') {
			return p.unexpected(`"," or ")"`)
		}
	}
	if node.Name, err = p.name(); err != nil {
		return err
	}
	if node.Children == nil {
		if node.Name == "" {
			return p.unexpected("a leaf's name")
		}
		if p.leaves[node.Name] {
			return p.errorf("two leaves are named %s; rename one", text.Quote(node.Name))
		}
		p.leaves[node.Name] = true
	}
	node.Length, err = p.length()
	p.tree = append(p.tree, node)
	return err
}

func (p *parser) name() (string, error) {
	if !p.take('\'') && !p.take('"') {
		return p.word(), nil
	}
	quote := p.source[p.at-1 : p.at]
	for end := p.at; end < len(p.source) && p.source[end] != '\n'; end++ {
		if strings.HasPrefix(p.source[end:], quote+quote) {
			end++
		} else if p.source[end] == quote[0] {
			name := strings.ReplaceAll(p.source[p.at:end], quote+quote, quote)
			p.at = end + 1
			return name, nil
		}
	}
	return "", p.errorf("the quoted name at %s never ends; add %s", text.Quote(p.rest()), quote)
}

func (p *parser) length() (float64, error) {
	if !p.take(':') {
		return math.NaN(), nil
	}
	p.skip()
	if number := decimalComma.FindString(p.rest()); number != "" {
		return 0, p.errorf("%s looks like a length with a decimal comma; write lengths with a point", text.Quote(number[:len(number)-1]))
	}
	word := p.word()
	if word == "" {
		return math.NaN(), nil
	}
	length, err := strconv.ParseFloat(strings.ReplaceAll(word, "−", "-"), 64)
	if err != nil || math.IsNaN(length) || math.IsInf(length, 0) {
		return 0, p.errorf("the branch length %s is not a finite number; correct it, or quote a name that holds a colon", text.Quote(word))
	}
	return length, nil
}
