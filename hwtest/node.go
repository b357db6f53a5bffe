package hwtest

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/adapter"
	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/ports"
)

const unlimited = math.MaxUint64

// A node is one machine's settings as a rank sees them, which is often not
// what a login shell sees. What cannot be read is left zero.
type node struct {
	Name string

	Ports      []ports.Port
	PortsError string
	Fabrics    []adapter.Kind // of the adapters that a rank can open
	Hidden     []string       // the adapters that it cannot

	Shelter shelter

	MemoryBytes     uint64
	LockedBytes     ports.Count // the limit on locked memory
	Capabilities    uint64      // the effective set
	NoNewPrivileges bool

	HugePageMode string // "always", "madvise" or "never"
	HugePagesOff bool   // for this process, whatever the mode
	GotHugePages bool   // a trial allocation did

	BTF, Uprobes bool
	Lockdown     string
	Tracing      tracing
}

// readNode reads /sys and /proc under root.
func readNode(root string) node {
	read := func(path string) string {
		text, _ := os.ReadFile(filepath.Join(root, path))
		return string(text)
	}
	exists := func(path string) bool {
		_, err := os.Stat(filepath.Join(root, path))
		return err == nil
	}
	status := read("proc/self/status")
	n := node{
		Name:            strings.TrimSpace(read("proc/sys/kernel/hostname")),
		MemoryBytes:     kibField(read("proc/meminfo"), "MemTotal:"),
		HugePageMode:    chosen(read("sys/kernel/mm/transparent_hugepage/enabled")),
		HugePagesOff:    field(status, "THP_enabled:") == "0",
		NoNewPrivileges: field(status, "NoNewPrivs:") == "1",
		BTF:             exists("sys/kernel/btf/vmlinux"),
		Uprobes:         exists("sys/bus/event_source/devices/uprobe"),
		Lockdown:        chosen(read("sys/kernel/security/lockdown")),
	}
	n.Capabilities, _ = strconv.ParseUint(field(status, "CapEff:"), 16, 64)
	if limit := field(read("proc/self/limits"), "Max locked memory"); limit == "unlimited" {
		n.LockedBytes = ports.Count{Value: unlimited, Known: true}
	} else if bytes, err := strconv.ParseUint(limit, 10, 64); err == nil {
		n.LockedBytes = ports.Count{Value: bytes, Known: true}
	}
	// The capabilities of a user namespace's root reach neither limits nor probes.
	if ids := strings.Fields(read("proc/self/uid_map")); len(ids) > 2 && ids[2] != strconv.FormatUint(math.MaxUint32, 10) {
		n.Capabilities = 0
	}
	n.Fabrics = adapter.Kinds(root)
	for _, a := range adapter.List(root) {
		if !a.Usable {
			n.Hidden = append(n.Hidden, a.Name)
		}
	}
	var err error
	if n.Ports, err = ports.List(filepath.Join(root, "sys")); err != nil {
		n.PortsError = err.Error()
	}
	return n
}

// probe tries what the settings only promise.
func (n *node) probe() {
	n.Tracing, n.Shelter = probeTracing(), probeShelter()

	memory, err := offheap.Reserve(offheap.PageBytes)
	if err != nil {
		return
	}
	before := mappedBytes("AnonHugePages:")
	n.GotHugePages = offheap.Commit(memory) == nil && mappedBytes("AnonHugePages:") > before
	_ = offheap.Unmap(memory) // cannot fail: it was just reserved
}

// mappedBytes reads one of the sums over this process's mappings.
func mappedBytes(label string) uint64 {
	text, _ := os.ReadFile("/proc/self/smaps_rollup") // unreadable means none seen
	return kibField(string(text), label)
}

// hasPorts reports whether a fabric's adapters show their links as verbs devices do.
func hasPorts(fabric adapter.Kind) bool {
	return fabric != adapter.Slingshot && fabric != adapter.Aries
}

// field returns the first word after label, on the line that starts with it.
func field(text, label string) string {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, label); ok {
			for word := range strings.FieldsSeq(rest) {
				return word
			}
		}
	}
	return ""
}

func kibField(text, label string) (bytes uint64) {
	kib, _ := strconv.ParseUint(field(text, label), 10, 64)
	return kib << 10
}

// chosen returns the word in brackets of a list such as "always [madvise] never".
func chosen(list string) string {
	_, rest, _ := strings.Cut(list, "[")
	word, _, _ := strings.Cut(rest, "]")
	return word
}
