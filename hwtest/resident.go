package hwtest

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/resident"
)

// A shelter is what a node's resident directory is like.
type shelter struct {
	Dir        string
	FileSystem string // such as "tmpfs"; empty if unknown
	// Sweeper is the setting by which the directory is emptied when the user's
	// last login on the node ends, if there is one.
	Sweeper string

	Error         string // why a trial arena could not be made
	FreeBytes     uint64
	LeftoverBytes uint64 // of this user's ended jobs
	GotHugePages  bool
}

// An account is whose files the resident ones would be.
type account struct {
	id   int
	name string
}

// readShelter reads the settings under root for dir, which has no links in it.
func readShelter(root, dir string, who account) shelter {
	s := shelter{Dir: dir}
	mounts, _ := os.ReadFile(filepath.Join(root, "proc/self/mounts")) // unreadable leaves it unknown
	longest := 0
	for line := range strings.Lines(string(mounts)) {
		if words := strings.Fields(line); len(words) > 2 {
			point := strings.ReplaceAll(words[1], `\040`, " ")
			if within(dir, point) && len(point) >= longest { // a later mount hides an earlier one
				s.FileSystem, longest = words[2], len(point)
			}
		}
	}
	exists := func(path ...string) bool {
		_, err := os.Stat(filepath.Join(root, filepath.Join(path...)))
		return err == nil
	}
	const firstUser = 1000 // logind leaves the files of system accounts alone
	switch {
	case !exists("run/systemd/seats") || who.name != "" && exists("var/lib/systemd/linger", who.name):
	case within(dir, "/run/user"):
		s.Sweeper = "logind's runtime directory"
	case within(dir, "/dev/shm") && who.id >= firstUser && removesIPC(root):
		s.Sweeper = "logind's RemoveIPC"
	}
	return s
}

func within(path, dir string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
}

// removesIPC reads logind's configuration: the first main file that exists, and
// then the drop-ins by name. Distributions differ in the default, which the main
// file shows as a comment.
func removesIPC(root string) bool {
	var main string
	dropIns := map[string]string{}
	for _, dir := range []string{"etc", "run", "usr/local/lib", "usr/lib"} {
		path := filepath.Join(root, dir, "systemd/logind.conf")
		if _, err := os.Stat(path); err == nil {
			main = cmp.Or(main, path)
		}
		found, _ := filepath.Glob(path + ".d/*.conf")
		for _, path := range found {
			dropIns[filepath.Base(path)] = cmp.Or(dropIns[filepath.Base(path)], path)
		}
	}
	files := []string{main}
	for _, name := range slices.Sorted(maps.Keys(dropIns)) {
		files = append(files, dropIns[name])
	}
	var set, standard string
	for _, path := range files {
		text, _ := os.ReadFile(path)
		for line := range strings.Lines(string(text)) {
			key, value, _ := strings.Cut(line, "=")
			if key = strings.TrimSpace(key); key == "RemoveIPC" {
				set = strings.TrimSpace(value)
			} else if key == "#RemoveIPC" && path == main {
				standard = strings.TrimSpace(value)
			}
		}
	}
	return !slices.Contains([]string{"no", "n", "false", "f", "off", "0"}, strings.ToLower(cmp.Or(set, standard)))
}

// probeShelter reads this node's settings, and makes a real arena of one page.
func probeShelter() shelter {
	dir := resident.FromEnvironment().Dir
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	if target, err := filepath.EvalSymlinks(dir); err == nil {
		dir = target
	}
	who := account{id: os.Geteuid()}
	if u, err := user.LookupId(strconv.Itoa(who.id)); err == nil {
		who.name = u.Username
	}
	s := readShelter("/", dir, who)
	var space unix.Statfs_t
	if s.FreeBytes = unlimited; unix.Statfs(dir, &space) == nil && space.Blocks > 0 {
		s.FreeBytes = space.Bavail * uint64(space.Bsize)
	}
	jobs, _ := resident.List(dir) // the trial says what is wrong with dir
	for _, job := range jobs {
		if !job.InUse {
			s.LeftoverBytes += job.Bytes
		}
	}
	if err := s.try(); err != nil {
		// The trial's own directory differs on every node, which would keep equal findings apart.
		if failed, ok := errors.AsType[*os.PathError](err); ok {
			err = failed.Err
		}
		s.Error = err.Error()
	}
	return s
}

func (s *shelter) try() (err error) {
	depot, err := resident.Open(resident.Job{Dir: s.Dir, Name: "doctor-" + rand.Text()}, "trial", nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, depot.Close(true), depot.Unmap()) }()
	if _, err := depot.Reserve(resident.PageBytes); err != nil {
		return err
	}
	before := mappedBytes("ShmemPmdMapped:")
	if err := depot.Commit(0, resident.PageBytes); err != nil {
		return err
	}
	s.GotHugePages = mappedBytes("ShmemPmdMapped:") > before
	return nil
}

func (s shelter) inMemory() bool { return s.FileSystem == "tmpfs" || s.FileSystem == "ramfs" }

func (s shelter) shared() bool {
	kind, _, _ := strings.Cut(s.FileSystem, ".")
	return slices.Contains(strings.Fields("nfs nfs4 lustre gpfs beegfs ceph panfs wekafs cifs smb3 9p virtiofs dvs afs fuse"), kind)
}

// judgeResident also counts the nodes on which resident copies cannot be made at all.
func judgeResident(nodes []node) Finding {
	f := overNodes(len(nodes), func(i int) (string, Finding) { return nodes[i].Name, nodes[i].judgeResident() })
	free, unusable := uint64(unlimited), 0
	for _, n := range nodes {
		if free = min(free, n.Shelter.FreeBytes); n.Shelter.Error != "" {
			unusable++
		}
	}
	f.Figures = map[string]float64{"unusable_nodes": float64(unusable)}
	if free != unlimited {
		f.Figures["free_bytes"] = float64(free)
		if f.Status == Pass {
			f.Detail += ", with at least " + humanize.IBytes(free) + " free"
		}
	}
	return f
}

func (n node) judgeResident() Finding {
	const elsewhere = "Set " + resident.DirVariable + " to a directory on a tmpfs that you can write to on every node."
	s := n.Shelter
	var room string
	if s.LeftoverBytes > 0 {
		room = "rmastore clear frees what your ended jobs have left there. "
	}
	switch {
	case s.Error != "":
		return fail(nameResident, "no resident copies can be made in "+s.Dir+": "+s.Error, room+elsewhere)
	case s.FileSystem == "":
		return unknown(nameResident, "/proc/self/mounts does not say what "+s.Dir+" is", "Mount /proc.")
	case s.shared():
		return fail(nameResident, fmt.Sprintf("%s is not node-local (%s), so every submit would cross the network again", s.Dir, s.FileSystem), elsewhere)
	case !s.inMemory():
		return fail(nameResident, fmt.Sprintf("%s is not in memory (%s), so every submit would be written to disk", s.Dir, s.FileSystem), elsewhere)
	case s.FreeBytes < n.MemoryBytes/10:
		return fail(nameResident, fmt.Sprintf("%s has only %s free for the copies of all of a node's ranks", s.Dir, humanize.IBytes(s.FreeBytes)),
			room+"In a container, give /dev/shm more room. "+elsewhere)
	case s.Sweeper != "":
		return fail(nameResident, fmt.Sprintf("%s loses your files when your last login on the node ends (%s), which can be between two launches", s.Dir, s.Sweeper),
			"Run loginctl enable-linger on each node, or use a tmpfs other than /dev/shm and /run/user ("+resident.DirVariable+"). Root can set RemoveIPC=no in logind.conf.")
	}
	return pass(nameResident, s.Dir+" is node-local memory")
}

func (n node) judgeResidentPages() Finding {
	switch s := n.Shelter; {
	case s.GotHugePages:
		return pass(nameResidentPages, "resident copies get huge pages")
	case s.Error != "" || !s.inMemory():
		return unknown(nameResidentPages, "not checked: the resident directory is not usable memory", "See the finding resident.")
	}
	return fail(nameResidentPages, "resident copies get no huge pages, so a first submit is several times slower",
		"They need transparent huge pages, and Linux 6.1 or a tmpfs mounted with huge=advise.")
}
