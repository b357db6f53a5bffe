package launch

import (
	"cmp"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/launch/agent"
)

// Ranks talk to Run in records of three words. These go through their host's
// agent, which no launcher option can redirect. Where there is none, they travel
// in the ranks' output, between recordStart with the attempt's mark and a newline.
const recordStart = "\x1e"

//go:embed watcher.sh
var watcherScript string

// watcher is the shell that runs each rank. watcher.sh explains the fields.
type watcher struct {
	mark, fifo             string
	expected, linger, hold bool
	phases, abandoned      string
	program                []string
}

func (w watcher) script() string {
	return fmt.Sprintf("mark=%s fifo=%s expected=%t linger=%t hold=%t marks_fifo=%s abandoned=%s; set -- %s\n%s",
		quote(w.mark), quote(w.fifo), w.expected, w.linger, w.hold, quote(w.phases), quote(w.abandoned), quote(w.program...), watcherScript)
}

// watcherCommand is what the launcher starts. The script and the program's
// arguments come through the environment, because launchers take ":" and
// "--mca" for their own wherever these stand.
var watcherCommand = []string{"/bin/sh", "-c", `eval "$` + watcherVariable + `";`, "rmastore-rank"}

const watcherVariable = "RMASTORE_WATCHER"

// quote returns words as a shell reads them back.
func quote(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}

// Deliver hands a document from a rank to the Run that started it, where it
// becomes Result.Document. It travels in standard output, from any node, so no
// other rank may write there meanwhile.
func Deliver(document []byte) error {
	mark := os.Getenv(agent.MarkVariable)
	if mark == "" {
		return errors.New("this process was not started by launch.Run")
	}
	_, err := fmt.Printf("%s%s document %d %s\n", recordStart, mark, len(document), base64.StdEncoding.EncodeToString(document))
	return err
}

// rankRecord is what is known of one rank.
type rankRecord struct {
	host *member // nil until it has started where there is an agent
	fate Fate
	// trouble is agent.Vanished, Abandoned or Orphaned, if an agent has said so.
	trouble string

	started, ended time.Time // when that was heard
}

// over reports whether nothing more will be heard of the rank.
func (r rankRecord) over() bool {
	return r.fate.Known || r.trouble == agent.Vanished || r.trouble == agent.Abandoned
}

// ledger gathers one attempt's records.
type ledger struct {
	mark    string
	changed func() // must not block

	mu          sync.Mutex
	ranks       []rankRecord
	unnamed     map[string]int // numbers for ranks whose launcher gave them none
	document    []byte
	firstStatus int // of the first rank that exited with one
}

// snapshot returns the records so far.
func (l *ledger) snapshot() []rankRecord {
	l.mu.Lock()
	defer l.mu.Unlock()
	return append([]rankRecord(nil), l.ranks...)
}

// enter takes a record from the output, without its mark. It ignores one that was damaged on the way.
func (l *ledger) enter(record string) {
	words := strings.Split(record, " ")
	if len(words) != 3 {
		return
	}
	if words[0] != "document" {
		l.note(nil, words[0], words[1], words[2])
		return
	}
	document, err := base64.StdEncoding.DecodeString(words[2])
	if err == nil && strconv.Itoa(len(document)) == words[1] {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.document = document
	}
}

// note takes an event of a rank, which ran on host if that is known.
func (l *ledger) note(host *member, event, rank, value string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	index, err := l.number(rank)
	if err != nil || index < 0 || index >= len(l.ranks) {
		return
	}
	r := &l.ranks[index]
	switch number, err := strconv.Atoi(value); {
	case event == "start":
		r.host, r.started = host, time.Now()
	case event == agent.Vanished || event == agent.Abandoned || event == agent.Orphaned:
		r.trouble = event
	case err != nil || r.fate.Known: // records in the output come twice
	case event == "exit":
		r.fate = Fate{Known: true, ExitCode: number}
	case event == "signal":
		r.fate = Fate{Known: true, Signal: syscall.Signal(number)}
	}
	if r.ended.IsZero() && r.over() {
		r.ended = time.Now()
	}
	l.firstStatus = cmp.Or(l.firstStatus, r.fate.ExitCode)
	l.changed()
}

// number reads a rank. One that knows only its PID@HOST gets the next free number.
func (l *ledger) number(rank string) (int, error) {
	if !strings.Contains(rank, "@") {
		return strconv.Atoi(rank)
	}
	if l.unnamed == nil {
		l.unnamed = map[string]int{}
	}
	if _, seen := l.unnamed[rank]; !seen {
		l.unnamed[rank] = len(l.unnamed)
	}
	return l.unnamed[rank], nil
}
