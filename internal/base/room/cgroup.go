package room

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/zeebo/xxh3"
)

// A controller names the files of one version of the memory controller.
type controller struct {
	filesystem   string
	option       string // among the mount's options and on its line in /proc/self/cgroup; version 2 has none
	limit, usage string
	reclaimable  []string // keys of memory.stat
}

var controllers = []controller{
	{"cgroup", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", []string{"total_inactive_file", "total_active_file"}},
	{"cgroup2", "", "memory.max", "memory.current", []string{"inactive_file", "active_file", "slab_reclaimable"}},
}

// unlimited is below what version 1 shows for no limit, whatever the page size.
const unlimited = 1 << 62

// cgroupLimits walks from the process's own cgroup up. Slurm, for one, puts
// each task in a cgroup of its own and the limit on the job's.
func cgroupLimits(root, boot string) (limits []Limit) {
	memberships, mounts := read(root, "proc/self/cgroup"), cgroupMounts(root)
	for _, c := range controllers {
		point, top, below, ok := c.locate(memberships, mounts)
		for ; ok; below, ok = filepath.Dir(below), below != "." {
			dir := filepath.Join(root, point, below)
			free, limited := c.free(dir)
			if !limited {
				continue
			}
			// Containers see one cgroup under different names, but with one inode.
			if info, err := os.Stat(dir); err == nil {
				id := xxh3.HashString(fmt.Sprint(boot, c.filesystem, info.Sys().(*syscall.Stat_t).Ino))
				limits = append(limits, Limit{ID: id, Name: "cgroup " + filepath.Join(top, below), Free: free})
			}
		}
	}
	return limits
}

// mountsBelow keeps the answers of cgroupMounts, which are slow to get and do not change.
var mountsBelow sync.Map

// cgroupMounts returns the lines of mountinfo that may be those of cgroups.
func cgroupMounts(root string) string {
	if mounts, ok := mountsBelow.Load(root); ok {
		return mounts.(string)
	}
	lines := strings.Split(read(root, "proc/self/mountinfo"), "\n")
	mounts := strings.Join(slices.DeleteFunc(lines, func(line string) bool { return !strings.Contains(line, " - cgroup") }), "\n")
	mountsBelow.Store(root, mounts)
	return mounts
}

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// locate returns where the hierarchy is mounted, the cgroup that shows there,
// and the way from that down to the process's own.
func (c controller) locate(memberships, mounts string) (point, top, below string, ok bool) {
	listed := func(options string) bool { return slices.Contains(strings.Split(options, ","), c.option) }
	var own string
	for line := range strings.SplitSeq(memberships, "\n") {
		if parts := strings.SplitN(line, ":", 3); len(parts) == 3 && listed(parts[1]) {
			own = parts[2]
		}
	}
	// The last mount on a place is the one that shows.
	for _, line := range slices.Backward(strings.Split(mounts, "\n")) {
		before, after, _ := strings.Cut(line, " - ")
		place, kind := strings.Split(before, " "), strings.Split(after, " ")
		if len(place) < 5 || len(kind) < 3 || kind[0] != c.filesystem || c.option != "" && !listed(kind[2]) {
			continue
		}
		top = mountEscapes.Replace(place[3])
		if below, err := filepath.Rel(top, own); err == nil && filepath.IsLocal(below) {
			return mountEscapes.Replace(place[4]), top, below, true
		}
	}
	return "", "", "", false
}

func (c controller) free(dir string) (bytes uint64, limited bool) {
	limit, err := strconv.ParseUint(read(dir, c.limit), 10, 64) // version 2 says "max"
	if err != nil || limit >= unlimited {
		return 0, false
	}
	used, _ := strconv.ParseUint(read(dir, c.usage), 10, 64) // if unknown, the limit alone still holds
	stat := read(dir, "memory.stat")
	for _, key := range c.reclaimable {
		cached, _ := field(stat, key)
		used -= min(used, cached)
	}
	return limit - min(limit, used), true
}
