package hwtest

import (
	"maps"
	"os"
	"testing"
)

func TestTheResidentDirectory(t *testing.T) {
	const (
		mounts = "proc/self/mounts"
		logind = "run/systemd/seats/seat0"
		config = "etc/systemd/logind.conf"
		vendor = "usr/lib/systemd/logind.conf"
	)
	person := account{1500, "u1500"}
	for _, c := range []struct {
		dir     string
		who     account
		changes files
		status  Status
		words   string
	}{
		{"/dev/shm", person, nil, Pass, "node-local memory"},
		{"/dev/shmoo", person, nil, Fail, "not in memory (xfs)"},
		{"/scratch one/job", person, nil, Fail, "not node-local (lustre)"},
		{"/home", person, nil, Fail, "not node-local (nfs4)"},
		{"/dev/shm", person, files{mounts: absent}, Unknown, "does not say"},

		{"/dev/shm/job", person, files{logind: ""}, Fail, "RemoveIPC"},
		{"/dev/shm", account{999, "daemon"}, files{logind: ""}, Pass, ""},
		{"/dev/shm", person, files{logind: "", "var/lib/systemd/linger/u1500": ""}, Pass, ""},
		{"/dev/shm", person, files{logind: "", config: "[Login]\nRemoveIPC = No"}, Pass, ""},
		{"/dev/shm", person, files{logind: "", vendor: "[Login]\n#RemoveIPC=no"}, Pass, ""},
		{"/dev/shm", person, files{logind: "", config: "RemoveIPC=yes\n#RemoveIPC=no"}, Fail, "enable-linger"},
		{"/dev/shm", person, files{logind: "", config: "RemoveIPC=yes", vendor + ".d/site.conf": "RemoveIPC=0"}, Pass, ""},
		{"/dev/shm", person, files{logind: "", config + ".d/a.conf": "RemoveIPC=no", vendor + ".d/b.conf": "RemoveIPC=yes"}, Fail, ""},
		{"/dev/shm", person, files{logind: "", config + ".d/a.conf": "RemoveIPC=no", vendor + ".d/a.conf": "RemoveIPC=yes"}, Pass, ""},
		{"/run/user/1500", person, files{logind: "", config: "RemoveIPC=no"}, Fail, "runtime directory"},
		{"/run/job", person, files{logind: ""}, Pass, ""},
	} {
		tree := files{mounts: "/dev/sda / xfs rw 0 0\ntmpfs /dev/shm tmpfs rw 0 0\ntmpfs /run tmpfs rw 0 0\n" +
			"mds:/fs /scratch\\040one lustre rw 0 0\nauto /home autofs rw 0 0\nfiler:/home /home nfs4 rw 0 0"}
		maps.Copy(tree, c.changes)
		n := node{MemoryBytes: 64 << 30, Shelter: readShelter(fakeRoot(t, tree), c.dir, c.who)}
		n.Shelter.FreeBytes = 32 << 30
		if f := n.judgeResident(); f.Status != c.status {
			t.Errorf("%s with %v: %+v", c.dir, c.changes, f)
		} else {
			expectFinding(t, f, c.status, c.words)
		}
	}
}

func TestTheNodeWithoutRoomIsNamed(t *testing.T) {
	good := node{Name: "a", MemoryBytes: 64 << 30, Shelter: shelter{Dir: "/dev/shm", FileSystem: "tmpfs", FreeBytes: 32 << 30}}
	other := good
	other.Name, other.Shelter.FreeBytes = "b", 20<<30
	expectFinding(t, judgeResident([]node{good, other}), Pass, "/dev/shm is node-local memory, with at least 20 GiB free")
	other.Shelter.FreeBytes, other.Shelter.LeftoverBytes = 64<<20, 30<<30
	expectFinding(t, judgeResident([]node{good, other}), Fail, "b: /dev/shm has only 64 MiB", "rmastore clear")

	expectFinding(t, good.judgeResidentPages(), Fail, "Linux 6.1")
	good.Shelter.GotHugePages = true
	expectFinding(t, good.judgeResidentPages(), Pass)
}

func TestTheTrialArenaIsRealAndLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("RMASTORE_RESIDENT_DIR", dir)
	s := probeShelter()
	if left, _ := os.ReadDir(dir); s.Error != "" || s.FileSystem == "" || s.FreeBytes == 0 || len(left) > 0 {
		t.Errorf("%+v, and left %v", s, left)
	}
	t.Setenv("RMASTORE_RESIDENT_DIR", dir+"/absent")
	f := judgeResident([]node{{Shelter: probeShelter()}})
	if expectFinding(t, f, Fail, "absent: no such file"); f.Figures["unusable_nodes"] != 1 {
		t.Errorf("figures: %v", f.Figures)
	}
}
