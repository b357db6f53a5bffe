package main

import (
	"regexp"
	"strings"
)

// helpFlag matches a flag's line in help: its shorthand, name and value.
var helpFlag = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?`)

// commandEntries asks the command itself about a subcommand and those below it.
func commandEntries(program string, path ...string) ([]string, error) {
	help, err := output("", program, append(path[:len(path):len(path)], "--help")...)
	if err != nil {
		return nil, err
	}
	name := strings.Join(append([]string{"rmastore"}, path...), " ")
	entries := append([]string{name}, flagEntries(name, help)...)
	for _, line := range lines(section(help, "Available Commands")) {
		sub := strings.Fields(line)[0]
		if sub == "help" || sub == "completion" { // cobra's own
			entries = append(entries, name+" "+sub)
			continue
		}
		more, err := commandEntries(program, append(path[:len(path):len(path)], sub)...)
		if err != nil {
			return nil, err
		}
		entries = append(entries, more...)
	}
	return entries, nil
}

func flagEntries(command, help string) (entries []string) {
	for _, m := range helpFlag.FindAllStringSubmatch(section(help, "Flags")+"\n"+section(help, "Global Flags"), -1) {
		for _, flag := range split(m[1]+","+m[2], ",") {
			if m[3] != "" {
				flag += " VALUE"
			}
			entries = append(entries, command+" "+flag)
		}
	}
	return entries
}

func section(help, title string) string {
	_, rest, _ := strings.Cut(help, "\n"+title+":\n")
	body, _, _ := strings.Cut(rest, "\n\n")
	return body
}
