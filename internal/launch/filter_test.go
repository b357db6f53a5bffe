package launch

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func newTestFilter() (*filter, *strings.Builder, *[]string) {
	out, records := new(strings.Builder), new([]string)
	return &filter{
		lock: new(outputLock), out: out, mark: []byte("\x1eMARK "), litter: litterOf(Launcher{}, true), chatter: new(chatter),
		record: func(record string) { *records = append(*records, record) },
	}, out, records
}

func write(t *testing.T, f *filter, text string) {
	t.Helper()
	if n, err := f.Write([]byte(text)); n != len(text) || err != nil {
		t.Fatal(n, err)
	}
}

func TestRecordsAreFoundWhereverTheStreamIsCut(t *testing.T) {
	const (
		stream = "one\n\x1eMARK exit 0 0\nhalf\x1eMARK sig\x00nal 1 9\n a line\n\x00\x1eOTHER exit 2 0\n\x1eMA"
		want   = "one\nhalf a line\n\x1eOTHER exit 2 0\n\x1eMA"
	)
	for first := range len(stream) {
		for second := first; second < len(stream); second++ {
			f, out, records := newTestFilter()
			for _, piece := range []string{stream[:first], stream[first:second], stream[second:]} {
				write(t, f, piece)
			}
			f.flush()
			if out.String() != want || !slices.Equal(*records, []string{"exit 0 0", "signal 1 9"}) {
				t.Fatalf("cut at %d and %d: output %q, records %q", first, second, out, *records)
			}
		}
	}
}

func TestHydrasFalseHangupIsDropped(t *testing.T) {
	const verdict = "YOUR APPLICATION TERMINATED WITH THE EXIT STRING: %s\n" +
		"This typically refers to a problem with your application.\nPlease see the FAQ page for debugging suggestions\n"
	crash := fmt.Sprintf(verdict, "Segmentation fault (signal 11)")
	f, out, _ := newTestFilter()
	f.litter = litterOf(Launcher{Kind: MPICH}, false)
	write(t, f, "{}\n"+fmt.Sprintf(verdict, "Hangup (signal 1)")+crash)
	if out.String() != "{}\n"+crash {
		t.Errorf("got %q", out)
	}
}

func TestProgressIsNotHeldBack(t *testing.T) {
	f, out, _ := newTestFilter()
	write(t, f, "\r[==>  ] 40%")
	if out.String() != "\r[==>  ] 40%" {
		t.Errorf("got %q", out)
	}
}

func TestOnlyExpectedChatterIsSetAside(t *testing.T) {
	rule := strings.Repeat("-", 74) + "\n"
	noise := "[n:1] PMIX ERROR: BAD-PARAM in file ../src/event/pmix_event_notification.c at line 1033\n" +
		rule + "WARNING: The selected 'osc' module 'rdma' is not tested for post-failure\noperation\n\nscenarios: {}\n" + rule +
		"3 more processes have sent help message help-mpi-ft.txt / module:untested:failundef\n"
	news := "[n:1] *** An error occurred in MPI_Barrier\n" + rule + "MPI_ABORT was invoked on rank 0\n" + rule
	stream := noise + news + noise + news
	for _, pieces := range [][]string{{stream}, slices.Collect(strings.Lines(stream))} {
		f, out, _ := newTestFilter()
		for _, piece := range pieces {
			write(t, f, piece)
		}
		f.flush()
		if out.String() != news+news || string(f.chatter.aside) != noise+noise {
			t.Errorf("in %d pieces, shown:\n%s\nset aside:\n%s", len(pieces), out, f.chatter.aside)
		}
	}
}

func TestBlankLinesGoWithTheirChatterOnly(t *testing.T) {
	const noise = "NBC_Progress: an error 75 was found during schedule 0x1 at row-offset 93 - aborting the schedule\n"
	f, out, _ := newTestFilter()
	for _, piece := range []string{noise + "\n", noise, noise, "\n", "\n", "news\n", "\n"} {
		write(t, f, piece)
	}
	if out.String() != "news\n\n" {
		t.Errorf("got %q", out)
	}
}

func TestLibeventsWarningIsSetAsideInTwoParts(t *testing.T) {
	const noise = "[warn] Epoll ADD(4) on fd 16 failed. Old events were 0; read change was 0 (none); write change was 1 (add); " +
		"close change was 0 (none): Bad file descriptor\n"
	f, out, _ := newTestFilter()
	for _, piece := range []string{"news\n" + noise[:128], noise[128:] + "more"} {
		write(t, f, piece)
	}
	if out.String() != "news\nmore" {
		t.Errorf("got %q", out)
	}
}

func TestDamagedRecordsAreIgnored(t *testing.T) {
	l := ledger{ranks: make([]rankRecord, 2), changed: func() {}}
	for _, record := range []string{"", "exit 0", "exit 2 0", "exit -1 0", "exit 0 0text", "exit  0", "document 6 YWJj"} {
		l.enter(record)
	}
	if !slices.Equal(l.ranks, make([]rankRecord, 2)) || l.document != nil {
		t.Errorf("fates %v, document %q", l.ranks, l.document)
	}
}
