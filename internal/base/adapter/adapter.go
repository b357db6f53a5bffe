// Package adapter finds a node's high-speed network adapters, whatever their
// maker. Package ports reads the links of those that use the verbs interface.
package adapter

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Kind is the fabric that an adapter attaches to.
type Kind string

// The kinds of adapter.
const (
	InfiniBand Kind = "InfiniBand"
	RoCE       Kind = "RoCE"
	IWARP      Kind = "iWARP"
	OmniPath   Kind = "Omni-Path"
	Slingshot  Kind = "Slingshot"
	EFA        Kind = "EFA"
	Aries      Kind = "Aries"
)

// ServedByUCX reports whether UCX is the native way to this fabric. The others
// are reached through libfabric, PSM2 or uGNI.
func (k Kind) ServedByUCX() bool { return k == InfiniBand || k == RoCE }

// An Adapter is one device.
type Adapter struct {
	Name string `json:"name"` // such as "mlx5_0" or "cxi0"
	Kind Kind   `json:"kind"`
	// Usable says that its device file is there. A container often shows the
	// host's adapters in /sys, and has none of them in /dev.
	Usable bool `json:"usable"`
}

// List returns the adapters of the system at root, which is normally "/", by
// name. What cannot be read counts as absent.
func List(root string) []Adapter {
	var list []Adapter
	add := func(name string, kind Kind, usable bool) {
		if !slices.ContainsFunc(list, func(a Adapter) bool { return a.Name == name }) {
			list = append(list, Adapter{name, kind, usable})
		}
	}
	verbs := len(names(root, "dev/infiniband", "uverbs")) > 0
	for _, name := range names(root, "sys/class/infiniband", "") {
		kind := verbsKind(filepath.Join(root, "sys/class/infiniband", name))
		add(name, kind, verbs || kind == OmniPath && len(names(root, "dev", "hfi1")) > 0)
	}
	for prefix, kind := range map[string]Kind{"cxi": Slingshot, "hfi1_": OmniPath, "kgni": Aries} {
		for _, name := range names(root, "dev", prefix) {
			renamed := kind == OmniPath && slices.ContainsFunc(list, func(a Adapter) bool {
				return a.Kind == OmniPath && !strings.HasPrefix(a.Name, prefix)
			})
			if numbered(name, prefix) && !renamed {
				add(name, kind, true)
			}
		}
	}
	for _, name := range names(root, "sys/class/cxi", "cxi") {
		add(name, Slingshot, false)
	}
	slices.SortFunc(list, func(a, b Adapter) int { return strings.Compare(a.Name, b.Name) })
	return list
}

// Kinds returns the kinds of the usable adapters at root, sorted, each once.
func Kinds(root string) []Kind {
	var kinds []Kind
	for _, a := range List(root) {
		if a.Usable {
			kinds = append(kinds, a.Kind)
		}
	}
	slices.Sort(kinds)
	return slices.Compact(kinds)
}

// PinsMemory reports whether the system at root has a device that registers
// the memory it moves: an adapter, or a kernel module that copies between
// processes. MPI may open one only with its first window, so any that a
// process could open counts.
func PinsMemory(root string) bool {
	return len(Kinds(root)) > 0 || len(names(root, "dev/infiniband", "uverbs")) > 0 ||
		len(names(root, "dev", "knem")) > 0 || len(names(root, "dev", "xpmem")) > 0
}

// verbsKind goes by the driver first: udev renames devices after their slot,
// and Omni-Path calls its link layer InfiniBand.
func verbsKind(dir string) Kind {
	driver, _ := os.Readlink(filepath.Join(dir, "device/driver")) // a software device has none
	driver, name := filepath.Base(driver), filepath.Base(dir)
	switch {
	case driver == "hfi1" || strings.HasPrefix(name, "hfi1"):
		return OmniPath
	case driver == "efa" || strings.HasPrefix(name, "efa"):
		return EFA
	case strings.HasSuffix(attribute(dir, "node_type"), "RNIC"):
		return IWARP
	}
	kind := InfiniBand
	for _, port := range names(dir, "ports", "") {
		switch attribute(dir, "ports", port, "link_layer") {
		case "InfiniBand":
			return InfiniBand
		case "Ethernet":
			kind = RoCE
		}
	}
	return kind
}

func names(root, dir, prefix string) (found []string) {
	entries, _ := os.ReadDir(filepath.Join(root, dir))
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), prefix) {
			found = append(found, entry.Name())
		}
	}
	return found
}

// numbered tells an adapter's file, such as cxi0, from its driver's others, such as cxi_sbl.
func numbered(name, prefix string) bool {
	number := strings.TrimPrefix(name, prefix)
	return number != "" && strings.Trim(number, "0123456789") == ""
}

func attribute(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(path...))
	return strings.TrimSpace(string(text))
}
