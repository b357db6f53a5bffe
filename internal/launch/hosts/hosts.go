// Package hosts reads lists of hosts as users, hostfiles and batch systems
// write them, and decides how many ranks go on each.
package hosts

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/typed"
)

// A Host is a machine, and the number of ranks that it has room for.
type Host struct {
	Name  string `json:"name"`
	Slots int    `json:"slots"` // 0 if not given
}

// maxSlots keeps sums of slots far from overflow.
const maxSlots = 1 << 20

// A name goes to ssh and into hostfiles, so it must not read as an option or as two words.
var validName = regexp.MustCompile(`^(?:\w[\w.-]*@)?\w[\w.-]*$`)

// Parse reads a list such as "a:48, b:48" or "node[01-16]:48".
func Parse(text string) ([]Host, error) {
	items, err := typed.Names(text)
	if err != nil {
		return nil, err
	}
	var list builder
	for _, item := range strings.Fields(strings.Join(items, " ")) {
		name, slots, hasSlots := strings.Cut(item, ":")
		if err := list.add(name, slots, hasSlots); err != nil {
			return nil, err
		}
	}
	return list.result()
}

// ReadFile reads a hostfile of Open MPI ("a slots=48"), Hydra ("a:48"), PBS (a
// line for each slot) or Grid Engine ("a 48 queue").
func ReadFile(path string) ([]Host, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var list builder
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		fields := strings.Fields(equalSign.ReplaceAllString(line, "="))
		if len(fields) == 0 {
			continue
		}
		name, slots, hasSlots := strings.Cut(fields[0], ":")
		for j, field := range fields[1:] {
			key, value, isPair := strings.Cut(field, "=")
			switch {
			case key == "slots" || key == "cpu" || key == "count", !hasSlots && (key == "max_slots" || key == "max-slots"):
				slots, hasSlots = value, true
			case j == 0 && !isPair:
				slots, hasSlots = field, true
			}
		}
		if err := list.add(name, slots, hasSlots); err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, i+1, err)
		}
	}
	hosts, err := list.result()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return hosts, nil
}

var equalSign = regexp.MustCompile(`\s*=\s*`)

// builder gathers a list. A host that is named again gets the slots of both
// mentions, of which one without a number counts as one.
type builder struct {
	hosts []Host
	index map[string]int
}

func (b *builder) add(name, slots string, hasSlots bool) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q is not a host's name", name)
	}
	host := Host{Name: name}
	if hasSlots {
		var err error
		if host.Slots, err = strconv.Atoi(slots); err != nil || host.Slots < 1 || host.Slots > maxSlots {
			return fmt.Errorf("the slots of %s must be a number from 1 to %d, not %q", name, maxSlots, slots)
		}
	}
	if i, again := b.index[name]; again {
		b.hosts[i].Slots = max(b.hosts[i].Slots, 1) + max(host.Slots, 1)
		return nil
	}
	if b.index == nil {
		b.index = map[string]int{}
	}
	b.index[name] = len(b.hosts)
	b.hosts = append(b.hosts, host)
	return nil
}

func (b *builder) result() ([]Host, error) {
	if len(b.hosts) == 0 {
		return nil, errors.New("no host is named")
	}
	return b.hosts, nil
}

// Slots returns the sum of the hosts' slots.
func Slots(hosts []Host) int {
	sum := 0
	for _, host := range hosts {
		sum += host.Slots
	}
	return sum
}

// Format writes hosts as [Parse] reads them.
func Format(hosts []Host) string {
	items := make([]string, len(hosts))
	for i, host := range hosts {
		items[i] = strings.TrimSuffix(host.Name+":"+strconv.Itoa(host.Slots), ":0")
	}
	return strings.Join(items, ",")
}
