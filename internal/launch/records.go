package launch

import (
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

// Ranks talk to Run in records: recordStart, the job's random mark, three words
// and a newline. On one node they go through a FIFO, which no launcher option
// can redirect; from other nodes they travel in the ranks' output.
const recordStart = "\x1e"

//go:embed watcher.sh
var watcherScript string

// watcherCommand is what the launcher starts. The script and the program's
// arguments come through the environment, because launchers take ":" and
// "--mca" for their own wherever these stand.
var watcherCommand = []string{"/bin/sh", "-c", `eval "$RMASTORE_WATCHER";`, "rmastore-rank"}

func watcherEnv(mark, fifo string, linger bool, program []string) string {
	return fmt.Sprintf("RMASTORE_WATCHER=mark=%s fifo=%s linger=%t; set -- %s\n%s",
		quote(mark), quote(fifo), linger, quote(program...), watcherScript)
}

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
	mark := os.Getenv("RMASTORE_MARK")
	if mark == "" {
		return errors.New("this process was not started by launch.Run")
	}
	_, err := fmt.Printf("%s%s document %d %s\n", recordStart, mark, len(document), base64.StdEncoding.EncodeToString(document))
	return err
}

// ledger gathers a job's records.
type ledger struct {
	// ended is called once for each rank that reports its end. It must not block.
	ended   func(fate Fate, last bool)
	janitor *janitor // nil unless the ranks are on this node

	mu       sync.Mutex
	fates    []Fate
	known    int   // how many of fates
	groups   []int // the process group of each running rank on this node, or 0
	document []byte
}

// enter takes one record, without its mark. It ignores one that was damaged on the way.
func (l *ledger) enter(record string) {
	words := strings.Split(record, " ")
	if len(words) != 3 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if words[0] == "document" {
		document, err := base64.StdEncoding.DecodeString(words[2])
		if err == nil && strconv.Itoa(len(document)) == words[1] {
			l.document = document
		}
		return
	}
	rank, rankErr := strconv.Atoi(words[1])
	value, valueErr := strconv.Atoi(words[2])
	if rankErr != nil || valueErr != nil || rank < 0 || rank >= len(l.fates) {
		return
	}
	switch words[0] {
	case "start":
		if value > 1 { // to kill, 0 and 1 mean far more than one group
			l.setGroup(rank, value)
		}
	case "exit":
		l.end(rank, Fate{Known: true, ExitCode: value})
	case "signal":
		l.end(rank, Fate{Known: true, Signal: syscall.Signal(value)})
	}
}

func (l *ledger) end(rank int, fate Fate) {
	if l.fates[rank].Known {
		return // records from other nodes come twice
	}
	l.fates[rank] = fate
	l.known++
	l.setGroup(rank, 0)
	l.ended(fate, l.known == len(l.fates))
}

func (l *ledger) setGroup(rank, group int) {
	if l.janitor != nil {
		l.groups[rank] = group
		l.janitor.watch(l.groups)
	}
}

// killRemaining kills the ranks on this node that have not reported an end.
// Every launcher makes each rank's shell the leader of a process group.
func (l *ledger) killRemaining() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for rank, group := range l.groups {
		if group != 0 {
			_ = syscall.Kill(-group, syscall.SIGKILL) // most are gone already
			l.setGroup(rank, 0)
		}
	}
}
