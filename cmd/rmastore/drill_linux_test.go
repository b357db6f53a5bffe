package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// drillTerminal returns the two ends of a new pseudo-terminal.
func drillTerminal(t *testing.T) (screen, device *os.File) {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Skip("no pseudo-terminals:", err)
	}
	screen = os.NewFile(uintptr(fd), "screen")
	t.Cleanup(func() { _ = screen.Close() })
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	if err == nil {
		err = unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0)
	}
	if err == nil {
		device, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	}
	if err == nil {
		err = screen.SetReadDeadline(time.Now().Add(mpitest.Scale(time.Minute)))
	}
	if err != nil {
		t.Fatal(err)
	}
	return screen, device
}

// watchDrill starts a drill on a terminal, and does something once it shows cue.
func watchDrill(s drillSite, line, cue string, do func(*os.Process) error) (status int, shown string) {
	screen, device := drillTerminal(s.T)
	cmd := s.command(line)
	cmd.Stdout, cmd.Stderr = device, device
	err := cmd.Start()
	if _ = device.Close(); err != nil {
		s.Fatal(err)
	}
	for buffer := make([]byte, 4096); err == nil; {
		var n int
		n, err = screen.Read(buffer)
		if shown += string(buffer[:n]); do != nil && strings.Contains(shown, cue) {
			if err := do(cmd.Process); err != nil {
				s.Error(err)
			}
			do = nil
		}
	}
	if _ = cmd.Wait(); do != nil {
		s.Fatalf("the terminal never showed %q:\n%s", cue, shown)
	}
	return cmd.ProcessState.ExitCode(), shown
}

func TestDrillShowsProgressAndReadsTheFileOnlyOnce(t *testing.T) {
	s, kill := newDrillSite(t, 20<<20), ""
	if mpitest.Launcher(t).Survives() {
		kill = " --kill 0"
	}
	status, shown := watchDrill(s, "drill F --ranks 3 --replicas 2 --out G"+kill, "Storing the copies", func(*os.Process) error {
		return os.Truncate(filepath.Join(s.dir, "F"), 0)
	})
	if status != 0 {
		t.Fatalf("status %d:\n%s", status, shown)
	}
	wantPhrases(t, shown, "Reading F: 100%", "writing G: 33%", "writing G: 100%", "\r\x1b[KStored F")
	s.wantCopy("G")
}

// processesIn lists those whose working directory is dir.
func processesIn(dir string) (found []string) {
	links, _ := filepath.Glob("/proc/[0-9]*/cwd")
	for _, link := range links {
		if target, _ := os.Readlink(link); target == dir {
			found = append(found, link)
		}
	}
	return found
}

func TestDrillLeavesNothingAfterCtrlC(t *testing.T) {
	s := newDrillSite(t, 0)
	// A large hole costs no disk, and keeps the drill busy until the signal is there.
	if err := os.Truncate(filepath.Join(s.dir, "F"), 256<<20); err != nil {
		t.Fatal(err)
	}
	status, shown := watchDrill(s, "drill F --ranks 2 --out G", "Reading F", func(p *os.Process) error {
		if files := s.files(); len(files) != 2 {
			t.Errorf("want a temporary file beside F, found %q", files)
		}
		return p.Signal(os.Interrupt)
	})
	if status != 1 || strings.Contains(shown, "verified") {
		t.Errorf("status %d:\n%s", status, shown)
	}
	s.wantFiles("F")
	for deadline := time.Now().Add(mpitest.Scale(10 * time.Second)); len(processesIn(s.dir)) > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still running: %q", processesIn(s.dir))
		}
	}
}
