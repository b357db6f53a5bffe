package unprivileged

import (
	"bytes"
	"os"
	"os/exec"
	"syscall"
	"testing"
)

const tmpfsVariable = "RMASTORE_TEST_TMPFS"

// Tmpfs runs the test again in a private mount namespace, and there returns an
// empty file system of a size such as "1m". In the first process it returns "",
// and the test is over.
func Tmpfs(t *testing.T, size string) (dir string) {
	t.Helper()
	if dir := os.Getenv(tmpfsVariable); dir != "" {
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size="+size); err != nil {
			t.Skip(err)
		}
		return dir
	}
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=2m")
	child.Env = append(os.Environ(), tmpfsVariable+"="+t.TempDir())
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:   syscall.CLONE_NEWUSER,
		Unshareflags: syscall.CLONE_NEWNS,
		UidMappings:  []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings:  []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := child.CombinedOutput()
	if child.ProcessState == nil || bytes.Contains(out, []byte("--- SKIP")) {
		t.Skipf("no private mount namespace here: %v\n%s", err, out)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return ""
}
