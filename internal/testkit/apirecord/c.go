package main

import (
	"debug/elf"
	"fmt"
	"regexp"
	"strings"
)

var (
	cComment     = regexp.MustCompile(`(?s)/\*.*?\*/|//[^\n]*`)
	cPlusPlus    = regexp.MustCompile(`(?s)#if(def | defined\()__cplusplus.*?#endif`)
	cDirective   = regexp.MustCompile(`(?m)^#.*$`)
	cDeclaration = regexp.MustCompile(`[^;{]*(\{[^}]*\})?[^;]*;`)
	cStruct      = regexp.MustCompile(`^typedef struct (\w+) \{(.*)\} (\w+);$`)
	cEnum        = regexp.MustCompile(`^enum \{(.*)\};$`)
	cFunction    = regexp.MustCompile(`^([\w *]+)\(([^()]*)\);$`)
	cParamName   = regexp.MustCompile(`([ *])\w+$`)
)

// headerEntries understands the few forms that rmastore.h uses, and refuses
// any other so that nothing goes unrecorded.
func headerEntries(header string) (entries []string, err error) {
	header = cPlusPlus.ReplaceAllString(cComment.ReplaceAllString(header, " "), "")
	for _, directive := range cDirective.FindAllString(header, -1) {
		if words := strings.Fields(directive); words[0] == "#define" && len(words) > 2 {
			entries = append(entries, squeeze(directive))
		}
	}
	for _, text := range cDeclaration.FindAllString(cDirective.ReplaceAllString(header, ""), -1) {
		text = squeeze(text)
		if m := cStruct.FindStringSubmatch(text); m != nil {
			entries = append(entries, structEntries(m[1], m[3], split(m[2], ";"))...)
		} else if m := cEnum.FindStringSubmatch(text); m != nil {
			for _, constant := range split(m[1], ",") {
				if !strings.Contains(constant, "=") {
					return nil, fmt.Errorf("give %s an explicit value", constant)
				}
				entries = append(entries, "enum "+constant)
			}
		} else if m := cFunction.FindStringSubmatch(text); m != nil {
			params := split(m[2], ",")
			for i, param := range params {
				params[i] = strings.TrimSpace(cParamName.ReplaceAllString(param, "$1"))
			}
			entries = append(entries, fmt.Sprintf("function %s(%s)", m[1], strings.Join(params, ", ")))
		} else if strings.HasPrefix(text, "typedef ") {
			entries = append(entries, text)
		} else {
			return nil, fmt.Errorf("cannot record the declaration %q", text)
		}
	}
	return entries, nil
}

// structEntries lets a struct grow only at its end, and only if it carries its size.
func structEntries(tag, name string, fields []string) []string {
	entries := []string{fmt.Sprintf("typedef struct %s %s;", tag, name)}
	if len(fields) > 0 && fields[0] != "size_t struct_size" {
		entries = append(entries, fmt.Sprintf("struct %s has %d fields", name, len(fields)))
	}
	for i, field := range fields {
		entries = append(entries, fmt.Sprintf("struct %s field %02d: %s", name, i, field))
	}
	return entries
}

// split returns the trimmed parts of text that are not empty.
func split(text, separator string) (parts []string) {
	for part := range strings.SplitSeq(text, separator) {
		if part = strings.TrimSpace(part); part != "" {
			parts = append(parts, part)
		}
	}
	return parts
}

func symbolEntries(library string) (entries []string, err error) {
	file, err := elf.Open(library)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	sonames, err := file.DynString(elf.DT_SONAME)
	if err != nil {
		return nil, err
	}
	symbols, err := file.DynamicSymbols()
	for _, s := range symbols {
		if s.Section != elf.SHN_UNDEF {
			entries = append(entries, "symbol "+s.Name)
		}
	}
	return append(entries, "soname "+strings.Join(sonames, " ")), err
}
