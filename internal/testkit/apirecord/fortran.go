package main

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	fortranComment   = regexp.MustCompile(`!.*`)
	fortranType      = regexp.MustCompile(`^type,.* public :: (\w+)$`)
	fortranProcedure = regexp.MustCompile(`^(?:\S+ )?(?:subroutine|function) (\w+)\(`)
)

// fortranEntries records a module's public names, the components of its types,
// and its procedures' arguments, whose names callers may use as keywords.
func fortranEntries(module string) (entries []string) {
	var (
		scope      string // what the current lines belong to, if that is public
		components int
		generics   = map[string]string{}
	)
	for _, line := range lines(fortranComment.ReplaceAllString(module, "")) {
		line = squeeze(line)
		attributes, names, declares := strings.Cut(line, " :: ")
		switch typeName, procedure := fortranType.FindStringSubmatch(line), fortranProcedure.FindStringSubmatch(line); {
		case attributes == "public":
			for _, name := range split(names, ",") {
				entries = append(entries, "public "+name)
			}
		case typeName != nil:
			scope, components = "type "+typeName[1], 0
			entries = append(entries, line)
		case declares && strings.HasSuffix(attributes, "public"):
			entries = append(entries, line)
		case strings.HasPrefix(line, "interface "):
			scope = strings.TrimPrefix(line, "interface ")
		case strings.HasPrefix(line, "module procedure "):
			for _, specific := range split(strings.TrimPrefix(line, "module procedure "), ",") {
				generics[specific] = scope
			}
		case procedure != nil:
			if scope = procedure[1]; generics[scope] != "" {
				scope = generics[scope] + " as " + scope
			}
			entries = append(entries, scope+": "+line)
		case strings.HasPrefix(line, "end "):
			scope = ""
		case declares && strings.HasPrefix(scope, "type ") && !strings.Contains(attributes, "private"):
			entries = append(entries, fmt.Sprintf("%s line %02d: %s", scope, components, line))
			components++
		case declares && strings.Contains(attributes, "intent("):
			entries = append(entries, scope+": "+line)
		}
	}
	return entries
}
