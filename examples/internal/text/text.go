// Package text is the one place where the examples turn a user's file into
// lines and cells, however it was saved: UTF-8, UTF-16 or UTF-32, with or
// without a byte-order mark, with any line ending, gzipped or not.
package text

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxLineBytes leaves room for a chromosome on one line.
const maxLineBytes = 1 << 30

// Line is a line that is not blank, without its line ending.
type Line struct {
	Number int // from 1, counting blank lines too
	Text   string
}

// Error is a problem with one line of the input.
type Error struct {
	Line    int
	Problem string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Problem) }

// Errorf returns an [*Error] for this line.
func (l Line) Errorf(format string, args ...any) error {
	return &Error{Line: l.Number, Problem: fmt.Sprintf(format, args...)}
}

// ReadFile parses the file at path, and names it in any error.
func ReadFile[T any](path string, parse func(io.Reader) (T, error)) (result T, err error) {
	file, err := os.Open(path)
	if err != nil {
		return result, err
	}
	defer func() { _ = file.Close() }()
	if result, err = parse(file); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return result, err
}

// Lines yields the lines of r that are not blank, and stops after an error.
// Bytes of a legacy code page pass through unchanged: no guess is needed, since
// they can occur only in names and comments.
func Lines(r io.Reader) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		decoded, err := decode(r)
		if err != nil {
			yield(Line{}, err)
			return
		}
		scanner := bufio.NewScanner(decoded)
		scanner.Buffer(nil, maxLineBytes)
		scanner.Split(splitLines)
		for number := 1; scanner.Scan(); number++ {
			// Joined files have marks in the middle; DOS ends a file with Ctrl-Z.
			line := Line{number, strings.TrimRight(strings.TrimLeft(scanner.Text(), "\ufeff"), "\x1a")}
			if err := scanner.Err(); err != nil {
				break // The line is cut short, and the cause is the better message.
			}
			if strings.IndexByte(line.Text, 0) >= 0 {
				yield(Line{}, line.Errorf("holds a zero byte, so this is not plain text; save it as UTF-8 text"))
				return
			}
			if Trim(line.Text) != "" && !yield(line, nil) {
				return
			}
		}
		if err := scanner.Err(); errors.Is(err, io.ErrUnexpectedEOF) {
			yield(Line{}, errors.New("the compressed file is cut short; copy or download it again"))
		} else if err != nil {
			yield(Line{}, err)
		}
	}
}

// ReadLines collects [Lines].
func ReadLines(r io.Reader) ([]Line, error) {
	var lines []Line
	for line, err := range Lines(r) {
		if err != nil {
			return nil, err
		}
		lines = append(lines, line)
	}
	return lines, nil
}

// IsSpace reports whether r is white space, or invisible and pasted along with it.
func IsSpace(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

// Trim removes [IsSpace] characters from both ends of s.
func Trim(s string) string { return strings.TrimFunc(s, IsSpace) }

// Quote quotes a value for a message, shortened if it is long.
func Quote(s string) string {
	if runes := []rune(s); len(runes) > 40 {
		s = string(runes[:40]) + "…"
	}
	return fmt.Sprintf("%q", s)
}

func decode(r io.Reader) (io.Reader, error) {
	buffered, head, err := peek(r)
	if err == nil && bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		if r, err = gzip.NewReader(buffered); err == nil {
			buffered, head, err = peek(r)
		}
		if err != nil {
			err = fmt.Errorf("the compressed file is damaged or cut short: %w", err)
		}
	}
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("this is a spreadsheet, a document or a zip archive; save or unpack it as plain text")
	}
	if wide := wideEncoding(head); wide != nil {
		return wide.NewDecoder().Reader(buffered), nil
	}
	return buffered, nil
}

func peek(r io.Reader) (*bufio.Reader, []byte, error) {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(1024)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buffered, head, err
}

// wideEncoding recognises UTF-16 and UTF-32 by their mark, or else by where the
// zero bytes of ASCII characters fall. It returns nil for anything else.
func wideEncoding(head []byte) encoding.Encoding {
	var zeros [4]int
	for i, b := range head {
		if b == 0 {
			zeros[i%4]++
		}
	}
	marked := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	units, even, odd := len(head)/4, zeros[0]+zeros[2], zeros[1]+zeros[3]
	switch {
	case units > 0 && zeros[3] == units && zeros[2] > units/2 && zeros[0] <= units/2:
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case units > 0 && zeros[0] == units && zeros[1] > units/2 && zeros[3] <= units/2:
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case marked("\xff\xfe"), marked("\xfe\xff"), odd > len(head)/8 && odd > 4*even:
		return utf16.UTF16(utf16.LittleEndian, utf16.UseBOM)
	case even > len(head)/8 && even > 4*odd:
		return utf16.UTF16(utf16.BigEndian, utf16.UseBOM)
	}
	return nil
}

// splitLines is a [bufio.SplitFunc] for LF, CRLF and CR.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0, data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	}
	return end + 1, data[:end], nil
}
