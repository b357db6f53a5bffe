package room

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

const mib = 1 << 20

func write(t *testing.T, root string, files map[string]any) {
	t.Helper()
	for name, text := range files {
		path := filepath.Join(root, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, fmt.Appendln(nil, text), 0o666)); err != nil {
			t.Fatal(err)
		}
	}
}

var slurm2 = map[string]any{
	"proc/meminfo":        "MemTotal:  9000000 kB\nMemAvailable:    4194304 kB",
	"proc/self/cgroup":    "0::/job_7/step_0/task_0",
	"proc/self/mountinfo": "25 1 0:22 / /sys rw - sysfs sysfs rw\n30 25 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",

	"sys/fs/cgroup/job_7/memory.max":               1000 * mib,
	"sys/fs/cgroup/job_7/memory.current":           900 * mib,
	"sys/fs/cgroup/job_7/memory.stat":              fmt.Sprint("file ", 700*mib, "\nshmem ", 300*mib, "\ninactive_file ", 300*mib, "\nactive_file ", 100*mib),
	"sys/fs/cgroup/job_7/step_0/memory.max":        "max",
	"sys/fs/cgroup/job_7/step_0/task_0/memory.max": 400 * mib,
	"sys/fs/cgroup/job_7/step_0/task_1/memory.max": 400 * mib,
}

func TestLimits(t *testing.T) {
	for name, c := range map[string]struct {
		files map[string]any
		want  []string
	}{
		"nothing readable": {},
		"version 2":        {slurm2, []string{"the node 4096", "cgroup /job_7/step_0/task_0 400", "cgroup /job_7 500"}},
		"version 1 beside 2": {map[string]any{
			"proc/self/cgroup": "5:cpu:/other\n4:hugetlb,memory:/slurm/job:7\n0::/",
			"proc/self/mountinfo": "1 0 0:1 / /cg/cpu rw - cgroup cgroup rw,cpu\n2 0 0:2 / /cg/the\\040memory rw - cgroup cgroup rw,hugetlb,memory\n" +
				"3 0 0:3 / /cg/unified rw - cgroup2 cgroup2 rw",
			"cg/the memory/memory.limit_in_bytes":             9223372036854771712,
			"cg/the memory/slurm/job:7/memory.limit_in_bytes": 100 * mib,
			"cg/the memory/slurm/job:7/memory.usage_in_bytes": 90 * mib,
			"cg/the memory/slurm/job:7/memory.stat":           fmt.Sprint("inactive_file 0\ntotal_inactive_file ", 20*mib),
		}, []string{"cgroup /slurm/job:7 30"}},
		"a container over its limit": {map[string]any{
			"proc/self/cgroup":         "4:memory:/docker/abc",
			"proc/self/mountinfo":      "2 0 0:2 /docker/abc /cg rw - cgroup cgroup rw,memory",
			"cg/memory.limit_in_bytes": 100 * mib,
			"cg/memory.usage_in_bytes": 101 * mib,
		}, []string{"cgroup /docker/abc 0"}},
		"another's cgroup is mounted": {map[string]any{
			"proc/self/cgroup":    "0::/mine",
			"proc/self/mountinfo": "2 0 0:2 /theirs /cg rw - cgroup2 cgroup2 rw",
			"cg/memory.max":       mib,
		}, nil},
	} {
		root := t.TempDir()
		write(t, root, c.files)
		var got []string
		for _, l := range Limits(root) {
			got = append(got, fmt.Sprint(l.Name, " ", l.Free/mib))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestDemandsAddUpUnderTheLimitsThatTheyShare(t *testing.T) {
	root := t.TempDir()
	write(t, root, slurm2)
	mine := Limits(root)
	write(t, root, map[string]any{"proc/self/cgroup": "0::/job_7/step_0/task_1"})
	neighbour := IDs(Limits(root))
	write(t, root, map[string]any{"proc/sys/kernel/random/boot_id": "another node"})
	remote := IDs(Limits(root))

	for _, c := range []struct {
		mine, neighbour uint64
		refusal         string
	}{
		{0, 0, ""},
		{230 * mib, 230 * mib, ""},
		{380 * mib, 50 * mib, ""},
		{399 * mib, 0, "one rank needs 399 MiB more, and cgroup /job_7/step_0/task_0 has 400 MiB free"},
		{260 * mib, 260 * mib, "2 ranks together need 520 MiB more, and cgroup /job_7 has 500 MiB free"},
		{math.MaxUint64, 2, "the node has 4096 MiB"},
	} {
		err := Check(mine, Demand{c.mine, IDs(mine)}, Demand{c.neighbour, neighbour}, Demand{1 << 40, remote})
		if errors.Is(err, syscall.ENOMEM) != (c.refusal != "") || !strings.Contains(fmt.Sprint(err), c.refusal) {
			t.Errorf("%d and %d bytes: got %v, want %q", c.mine, c.neighbour, err, c.refusal)
		}
	}
}

func TestAnEvenSharePassesAndLittleMoreDoesNot(t *testing.T) {
	limits := []Limit{{ID: 1, Name: "the node", Free: 100 << 30}, {ID: 2, Name: "the job", Free: 7<<30 + 12345}}
	for _, processes := range []int{1, 3, 48, 5000} {
		all := func(bytes uint64) []Demand { return slices.Repeat([]Demand{{bytes, IDs(limits)}}, processes) }
		share := Share(limits, processes)
		if err := Check(limits, all(share)...); err != nil {
			t.Errorf("%d shares of %d: %v", processes, share, err)
		}
		if Check(limits, all(share+1024)...) == nil {
			t.Errorf("%d processes could have more than %d each", processes, share)
		}
	}
}
