package hwtest

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type files map[string]string

const (
	absent    = "\x00"
	port1     = "sys/class/infiniband/mlx5_0/ports/1/"
	port2     = "sys/class/infiniband/mlx5_0/ports/2/"
	uverbs    = "dev/infiniband/uverbs0"
	limits    = "proc/self/limits"
	procState = "proc/self/status"
	hugePages = "sys/kernel/mm/transparent_hugepage/enabled"
)

func memlock(soft string) string {
	return "Max open files  1024  4096  files\nMax locked memory  " + soft + "  unlimited  bytes"
}

// fakeNode reads a tree like that of a healthy InfiniBand node, with changes.
func fakeNode(t *testing.T, name string, changes files) node {
	t.Helper()
	tree := files{
		"proc/sys/kernel/hostname": name,
		"proc/meminfo":             "MemTotal:  67108864 kB",
		"proc/self/uid_map":        "0 0 4294967295",
		"sys/kernel/btf/vmlinux":   "",

		"sys/bus/event_source/devices/uprobe/type": "8",

		uverbs:    "",
		limits:    memlock("unlimited"),
		procState: "THP_enabled:\t1\nCapEff:\t000000c000081000", // what doctor says to grant
		hugePages: "always [madvise] never",

		port1 + "state":      "4: ACTIVE",
		port1 + "rate":       "100 Gb/sec (4X EDR)",
		port1 + "link_layer": "InfiniBand",
		port2 + "state":      "1: DOWN",
	}
	maps.Copy(tree, changes)
	return readNode(fakeRoot(t, tree))
}

func fakeRoot(t *testing.T, tree files) string {
	t.Helper()
	root := t.TempDir()
	for path, text := range tree {
		if text != absent && (tree["adapter"] != absent || !strings.Contains(path, "infiniband")) {
			must(t, os.MkdirAll(filepath.Dir(filepath.Join(root, path)), 0o700))
			must(t, os.WriteFile(filepath.Join(root, path), []byte(text+"\n"), 0o600))
		}
	}
	return root
}

func TestOneNode(t *testing.T) {
	for _, c := range []struct {
		changes files
		name    string
		status  Status
		words   string
	}{
		{nil, namePorts, Pass, "mlx5_0:1 ACTIVE at 100 Gb/s (InfiniBand), mlx5_0:2 DOWN"},
		{files{port1 + "state": "2: INIT"}, namePorts, Fail, "mlx5_0:1 INIT"},
		{files{port1 + "rate": absent}, namePorts, Pass, "ACTIVE (InfiniBand)"},
		{files{"adapter": absent}, namePorts, Unknown, "no RDMA adapter"},
		{files{uverbs: absent}, namePorts, Fail, "cannot open mlx5_0"},
		{files{"adapter": absent, "dev/cxi0": ""}, namePorts, Unknown, "Slingshot"},
		{files{"adapter": absent, "dev/cxi0": "", limits: memlock("65536")}, nameLockedMemory, Fail, "64 KiB"},

		{nil, nameLockedMemory, Pass, "no limit"},
		{files{limits: memlock("65536")}, nameLockedMemory, Fail, "64 KiB"},
		{files{limits: memlock("0")}, nameLockedMemory, Fail, "0 B"},
		{files{limits: memlock("65536"), "adapter": absent}, nameLockedMemory, Pass, "no adapter"},
		{files{limits: memlock("65536"), procState: "CapEff: 4000"}, nameLockedMemory, Pass, "CAP_IPC_LOCK"},
		{files{limits: memlock("34359738368")}, nameLockedMemory, Pass, "half"},
		{files{limits: absent}, nameLockedMemory, Unknown, "cannot be read"},

		{files{hugePages: "always madvise [never]"}, nameHugePages, Fail, "echo madvise"},
		{files{procState: "THP_enabled:\t0"}, nameHugePages, Fail, "for this job"},
		{files{hugePages: absent}, nameHugePages, Unknown, "CONFIG_"},

		{nil, nameEBPF, Pass, ""},
		{files{procState: "CapEff: 0"}, nameEBPF, Fail, "lacks CAP_BPF, CAP_PERFMON, CAP_SYS_PTRACE, CAP_NET_ADMIN"},
		{files{procState: "CapEff: 280000"}, nameEBPF, Fail, "lacks CAP_NET_ADMIN"},
		{files{"proc/self/uid_map": "0 1000 1"}, nameEBPF, Fail, "CAP_BPF"},
		{files{"sys/kernel/btf/vmlinux": absent}, nameEBPF, Fail, "BTF"},
		{files{"sys/kernel/security/lockdown": "none integrity [confidentiality]"}, nameEBPF, Fail, "locked down"},
	} {
		r := Report{Findings: judgeNodes([]node{fakeNode(t, "a", c.changes)})}
		if expect(t, r, c.name, c.status, c.words); !r.OK() {
			t.Errorf("%v is critical", c.changes)
		}
	}
}

func TestTrialsOutrankSettings(t *testing.T) {
	n := fakeNode(t, "a", nil)
	expectFinding(t, n.judgeHugePages(), Fail, "got none")
	n.GotHugePages, n.Tracing.BPFError = true, "operation not permitted"
	expectFinding(t, n.judgeHugePages(), Pass)
	expectFinding(t, n.judgeEBPF(), Fail, "operation not permitted")
}

func TestTheOddNodeIsNamed(t *testing.T) {
	for words, changes := range map[string]files{
		"b: mlx5_0:1 runs at 25 Gb/s, but at 100": {port1 + "rate": "25 Gb/sec (1X EDR)"},
		"b: mlx5_0:1 is DOWN, but active":         {port1 + "state": "1: DOWN"},
		"b: no RDMA adapter, unlike":              {"adapter": absent},
	} {
		nodes := []node{fakeNode(t, "a", nil), fakeNode(t, "b", changes), fakeNode(t, "c", nil)}
		expect(t, Report{Findings: judgeNodes(nodes)}, namePorts, Fail, words)
	}
}

func TestManyBadNodesMakeOneShortFinding(t *testing.T) {
	nodes := []node{fakeNode(t, "good", nil)}
	bad := fakeNode(t, "", files{limits: memlock("65536")})
	for i := range 1000 {
		bad.Name = fmt.Sprint("n", i)
		nodes = append(nodes, bad)
	}
	expect(t, Report{Findings: judgeNodes(nodes)}, nameLockedMemory, Fail, "n0, n1, n2, n3, and 996 more: the limit is 64 KiB")
}
