package hwtest

import (
	"fmt"
	"slices"
	"strings"
)

// Status is the outcome of a [Finding].
type Status string

// A finding is Unknown where it could not be checked, or there was nothing to check.
const (
	Pass    Status = "pass"
	Fail    Status = "fail"
	Unknown Status = "unknown"
)

// A Finding answers one question about the MPI or the machines.
type Finding struct {
	// Name, such as "one_sided", never changes. Names may be added.
	Name   string `json:"name"`
	Status Status `json:"status"`
	// Critical marks wrong bytes, an MPI error, or a check that did not finish.
	// Any other failure costs only speed or a feature.
	Critical bool `json:"critical"`
	// Detail says what was seen, and Fix what to do unless it passed. Both are
	// for people, and their wording may change.
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
	// Try, where Fix is a matter of settings, is that advice as arguments of
	// "rmastore doctor". They replace any that set the same thing.
	Try []string `json:"try,omitempty"`
	// Figures holds measurements, by names that include the unit.
	Figures map[string]float64 `json:"figures,omitempty"`
}

// A Report is the outcome of [Run].
type Report struct {
	// Ranks and Nodes are the size of the job, or 0 if MPI did not start.
	Ranks int `json:"ranks"`
	Nodes int `json:"nodes"`
	// Library is the linked MPI's name and release, and LibraryPath its file.
	Library     string `json:"library"`
	LibraryPath string `json:"library_path"`
	// Findings has every finding once, however far the suite got.
	Findings []Finding `json:"findings"`
}

// The findings' names.
const (
	nameMPI           = "mpi"
	nameLauncher      = "launcher"
	nameSettings      = "settings"
	nameThreads       = "threads"
	nameWindow        = "window"
	nameIntegrity     = "integrity"
	nameStore         = "store"
	nameTransport     = "transport"
	nameOneSided      = "one_sided"
	nameULFM          = "ulfm"
	nameULFMCost      = "ulfm_cost"
	nameSurvival      = "survival"
	nameRestart       = "restart"
	nameResident      = "resident"
	nameResidentPages = "resident_pages"
	nameLinks         = "links"
	namePorts         = "ports"
	nameCounters      = "counters"
	nameLockedMemory  = "locked_memory"
	nameHugePages     = "huge_pages"
	nameEBPF          = "ebpf"
)

var reportOrder = []string{
	nameMPI, nameLauncher, nameSettings, nameThreads, nameWindow, nameIntegrity, nameStore, nameTransport, nameOneSided,
	nameULFM, nameULFMCost, nameSurvival, nameRestart, nameResident, nameResidentPages,
	nameLinks, namePorts, nameCounters, nameLockedMemory, nameHugePages, nameEBPF,
}

// OK reports whether the store can be relied on here: no finding is critical.
func (r Report) OK() bool {
	return !slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Critical })
}

// with returns a copy of r in which the findings replace any of their names.
func (r Report) with(findings ...Finding) Report {
	r.Findings = slices.Clone(r.Findings)
	for _, f := range findings {
		r.Findings = append(slices.DeleteFunc(r.Findings, func(old Finding) bool { return old.Name == f.Name }), f)
	}
	return r
}

const fixCritical = "Deal with the critical finding, and run again."

// completed returns r in order, with the missing findings as unknown.
func (r Report) completed() Report {
	found := r.Findings
	r.Findings = nil
	for _, name := range reportOrder {
		f := unknown(name, "not checked: the suite stopped early", fixCritical)
		if i := slices.IndexFunc(found, func(f Finding) bool { return f.Name == name }); i >= 0 {
			f = found[i]
		}
		r.Findings = append(r.Findings, f)
	}
	return r
}

// String lays the report out for a terminal.
func (r Report) String() string {
	var (
		b        strings.Builder
		counts   = map[Status]int{}
		critical []string
	)
	for _, f := range r.Findings {
		counts[f.Status]++
		status := string(f.Status)
		if f.Critical {
			status, critical = strings.ToUpper(status), append(critical, f.Name)
		}
		wrap(&b, fmt.Sprintf("%-8s %-14s ", status, f.Name), f.Detail)
		// What a critical finding kept from being checked needs no advice of its own.
		if f.Fix != "" && (f.Critical || f.Status == Fail || r.OK()) {
			wrap(&b, fmt.Sprintf("%23s fix: ", ""), f.Fix)
			if f.Try != nil {
				fmt.Fprintf(&b, "%23s try: %s\n", "", shellWords(f.Try)) // on one line, to be copied
			}
		}
	}
	fmt.Fprintf(&b, "\n%d pass, %d fail, %d unknown. ", counts[Pass], counts[Fail], counts[Unknown])
	switch {
	case len(critical) > 0:
		fmt.Fprintf(&b, "Do not rely on the store here yet: see %s.\n", strings.Join(critical, ", "))
	case counts[Fail] > 0:
		b.WriteString("The store works here; what failed costs only speed or a feature.\n")
	default:
		b.WriteString("The store works here.\n")
	}
	return b.String()
}

// shellWords quotes advice, which has no quotes of its own.
func shellWords(words []string) string {
	quoted := slices.Clone(words)
	for i, word := range words {
		if strings.ContainsAny(word, " ^") {
			quoted[i] = "'" + word + "'"
		}
	}
	return strings.Join(quoted, " ")
}

// wrap writes text after head, and further lines below the text's start.
func wrap(b *strings.Builder, head, text string) {
	const columns = 100
	line := head
	for i, word := range strings.Fields(text) {
		switch {
		case i == 0:
		case len(line)+1+len(word) > columns:
			b.WriteString(line + "\n")
			line = strings.Repeat(" ", len(head))
		default:
			line += " "
		}
		line += word
	}
	b.WriteString(line + "\n")
}

func pass(name, detail string) Finding { return Finding{Name: name, Status: Pass, Detail: detail} }

func fail(name, detail, fix string) Finding {
	return Finding{Name: name, Status: Fail, Detail: detail, Fix: fix}
}

func unknown(name, detail, fix string) Finding {
	return Finding{Name: name, Status: Unknown, Detail: detail, Fix: fix}
}

func critical(f Finding) Finding {
	f.Critical = true
	return f
}

// some joins the first few items, so that a finding stays short on any number of nodes.
func some(items []string, separator string) string {
	const most = 4
	if len(items) <= most {
		return strings.Join(items, separator)
	}
	return fmt.Sprintf("%s%sand %d more", strings.Join(items[:most], separator), separator, len(items)-most)
}
