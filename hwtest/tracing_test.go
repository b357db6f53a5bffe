package hwtest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/probing"
)

func TestAKernelsFaultyLinksAreNamed(t *testing.T) {
	n := fakeNode(t, "a", nil)
	n.Tracing.Links = probing.FirstThreadOnly
	expectFinding(t, n.judgeEBPF(), Pass, "miss every thread but the first")
	n.Tracing.Links = probing.Absent
	expectFinding(t, n.judgeEBPF(), Pass, "no multi-uprobe links")
	n.Tracing.Links = probing.WholeProcess
	if f := n.judgeEBPF(); f.Status != Pass || strings.Contains(f.Detail, "multi-uprobe") {
		t.Errorf("a good kernel: %+v", f)
	}
}

func TestTheAdvisedTracerIsAccepted(t *testing.T) {
	judge := func(status string) Finding {
		n := fakeNode(t, "a", files{procState: "CapEff: 0\n" + status})
		n.Tracing = probeTracing()
		return n.judgeEBPF()
	}
	t.Setenv(probing.TracerVariable, "")
	_, advice, _ := strings.Cut(judge("").Fix, `"setcap `)
	grant, _, found := strings.Cut(advice, " COPY")
	if !found {
		t.Fatal("no advice to a user without privileges")
	}

	tracer := filepath.Join(t.TempDir(), "tracer")
	t.Setenv(probing.TracerVariable, tracer)
	expectFinding(t, judge(""), Fail, tracer, "no such file")

	must(t, os.WriteFile(tracer, nil, 0o700))
	var mount unix.Statfs_t
	must(t, unix.Statfs(tracer, &mount))
	if mount.Flags&(unix.ST_NOSUID|unix.ST_NOEXEC) != 0 {
		t.Skip("no tracer can lie in the temporary directory")
	}
	expectFinding(t, judge(""), Fail, "which lacks CAP_BPF, CAP_PERFMON, CAP_SYS_PTRACE, CAP_NET_ADMIN")

	setcap := func(capabilities string) {
		cmd := exec.Command("sh", "-c", `PATH=$PATH:/usr/sbin:/sbin; setcap "$@"`, "sh", capabilities, tracer)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Skipf("capabilities cannot be granted here: %s", out)
		}
	}
	setcap("cap_bpf,cap_sys_ptrace+ep")
	expectFinding(t, judge(""), Fail, "which lacks CAP_PERFMON, CAP_NET_ADMIN")
	setcap(strings.Replace(grant, "+ep", "+p", 1))
	expectFinding(t, judge(""), Fail, "which lacks CAP_BPF")
	setcap(grant)
	expectFinding(t, judge(""), Pass, "has the capabilities")
	expectFinding(t, judge("NoNewPrivs: 1"), Fail, "no_new_privs")
}
