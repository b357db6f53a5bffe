package typed

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// maxItems keeps a mistyped range from filling the memory.
const maxItems = 1 << 20

var (
	rangeMark   = regexp.MustCompile(`(\d) ?(?:-|–|\.\.) ?(\d)`)
	numberRange = regexp.MustCompile(`^(\d+)(?:-(\d+))?$`)
	brackets    = regexp.MustCompile(`^([^\[\]]*)\[([^\[\]]*)\](.*)$`)

	errEmptyItem = errors.New("the list has an empty item")
	errTooLong   = fmt.Errorf("the list has more than %d items", maxItems)
)

// Numbers reads a list of numbers and ranges, such as "0,5", "0 5" or "1-3, 8".
func Numbers(text string) ([]int, error) {
	digits, err := numerals(text)
	numbers := make([]int, len(digits))
	for i, item := range digits {
		numbers[i], _ = strconv.Atoi(item) // numerals wrote it
	}
	return numbers, err
}

// numerals is Numbers, but keeps leading zeros: "08-10" is 08, 09 and 10.
func numerals(text string) ([]string, error) {
	items, err := split(rangeMark.ReplaceAllString(tidy(text), "$1-$2"), ",;")
	var list []string
	for item := range strings.FieldsSeq(strings.Join(items, " ")) {
		ends := numberRange.FindStringSubmatch(item)
		if ends == nil {
			return nil, fmt.Errorf("%q is not a number or a range such as 1-15", item)
		}
		first, firstErr := strconv.Atoi(ends[1])
		last, lastErr := strconv.Atoi(item[strings.IndexByte(item, '-')+1:])
		switch {
		case firstErr != nil || lastErr != nil:
			return nil, fmt.Errorf("%s is too large", item)
		case last < first:
			return nil, fmt.Errorf("the range %s runs backwards", item)
		case last-first >= maxItems-len(list):
			return nil, errTooLong
		}
		for i := range last - first + 1 {
			list = append(list, fmt.Sprintf("%0*d", len(ends[1]), first+i))
		}
	}
	return list, err
}

// Names reads a list of names. Commas or semicolons separate them, or spaces if
// it has neither. A range of numbers stands for each of them, alone as in "0-3"
// or in brackets as in Slurm's "node[01-03,07]".
func Names(text string) ([]string, error) {
	text = tidy(text)
	items, err := split(text, ",;")
	if len(items) == 1 && !numberRange.MatchString(rangeMark.ReplaceAllString(text, "$1-$2")) {
		items, err = split(text, " ")
	}
	if err != nil {
		return nil, err
	}
	var names []string
	for _, item := range items {
		if bare := rangeMark.ReplaceAllString(item, "$1-$2"); strings.Contains(bare, "-") && numberRange.MatchString(bare) {
			item = "[" + bare + "]"
		}
		if names, err = expand(names, "", item); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// expand appends to names each name that pattern stands for, after prefix.
func expand(names []string, prefix, pattern string) ([]string, error) {
	parts := brackets.FindStringSubmatch(pattern)
	switch {
	case len(names) >= maxItems:
		return nil, errTooLong
	case parts == nil && strings.ContainsAny(pattern, "[]"):
		return nil, fmt.Errorf("the brackets in %q do not pair up", prefix+pattern)
	case parts == nil:
		return append(names, prefix+pattern), nil
	}
	numbers, err := numerals(parts[2])
	if err == nil && numbers == nil {
		err = errEmptyItem
	}
	for i := 0; err == nil && i < len(numbers); i++ {
		names, err = expand(names, prefix+parts[1]+numbers[i], parts[3])
	}
	return names, err
}

// split cuts text at the separators that are outside brackets, and trims the items.
func split(text, separators string) ([]string, error) {
	if text == "" {
		return nil, nil
	}
	var items []string
	start, inside := 0, false
	for i := range len(text) + 1 {
		if i < len(text) {
			inside = text[i] == '[' || (inside && text[i] != ']')
			if inside || strings.IndexByte(separators, text[i]) < 0 {
				continue
			}
		}
		item := strings.TrimSpace(text[start:i])
		if item == "" {
			return nil, errEmptyItem
		}
		items, start = append(items, item), i+1
	}
	return items, nil
}
