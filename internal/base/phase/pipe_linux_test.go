package phase

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAFullPipeCostsOnlyMarks(t *testing.T) {
	path := t.TempDir() + "/with space"
	if openPipe("3 "+path, "2") != nil {
		t.Fatal("there is no pipe yet")
	}
	if err := unix.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	w := openPipe("3 "+path, "2")
	defer func() { _ = unix.Close(w.fd) }()
	const marks = 40_000 // nobody reads them
	if allocs := testing.AllocsPerRun(marks-1, func() { w.mark(Load, false) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
	buffer := make([]byte, marks*MarkBytes)
	n, _ := unix.Read(w.fd, buffer)
	w.mark(Repair, true)
	if _, err := unix.Read(w.fd, buffer); err != nil {
		t.Fatal(err)
	}
	got := DecodeMark(buffer)
	if want := (Mark{got.At, int32(os.Getpid()), got.Thread, 2, 3, uint32(marks - n/MarkBytes), Repair, true}); got != want || got.Lost == 0 {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
