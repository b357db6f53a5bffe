package launch

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
)

// Open MPI's longer messages stand between two rules.
const (
	rule           = `-{74}\n`
	bannerOpenings = `(?:WARNING: The selected 'osc' module '\w+' is not tested for post-failure` + // any window under ULFM
		`|An MPI communication peer process has unexpectedly disconnected)`
)

// expected matches what Open MPI prints in any job that survives deaths.
var expected = regexp.MustCompile(`(?m)` + strings.Join([]string{
	`\[\S+\] PMIX ERROR: \S+ in file \S*(?:pmix_event_notification|pmix_server|pmix_iof|ptl_base_\w+)\.c at line \d+\n`,
	`^\[\S+\] ?mca_btl_tcp_\w+: .*(?:Connection reset by peer|Broken pipe|Bad file descriptor).*\n`,
	`^\[\S+\] plm:[rs]sh: Warning: setpgid\(\d+,\d+\) failed in parent .*\n`, // the child was quicker
	`^\[warn\] Epoll \w+\(\d+\) on fd \d+ failed\. .*Bad file descriptor\n`,
	// A nonblocking collective met MPIX_ERR_PROC_FAILED or MPIX_ERR_REVOKED.
	`NBC_Progress: an error 7[5-7] was found during schedule .*\n+`,
	`Error in NBC_Start_round\(\) \(-?\d+\)\n+`,
	rule + bannerOpenings + `.*\n(?:(?:[^-\n].*)?\n)*` + rule,
	`^(?:\[\S+\] )?\d+ more process(?:es have| has) sent help message (?:help-mpi-ft\.txt / module:untested|help-mpi-btl-tcp\.txt / peer hung up).*\n`,
	`^\[\S+\] Set MCA parameter "orte_base_help_aggregate" to 0 .*\n`,
}, "|"))

// unfinished matches the beginning of such a message at the end of the text. A
// banner may arrive line by line, and glibc writes libevent's warning in two parts.
var unfinished = regexp.MustCompile(rule + `(?:` + bannerOpenings + `.*\n(?:(?:[^-\n].*)?\n){0,20})?\z|(?m:^)\[warn\] Epoll .*\z`)

// terminator matches the end of a message that Open MPI 5 prints with its C string's NUL.
var terminator = regexp.MustCompile(`(` + rule + `|terminate your MPI job as well\)\n)\x00`)

// When a launcher ends a job and no agent has seen a death, only its words tell
// whether the program asked for that or one of its processes was lost.
var (
	abortMessages = []string{"MPI_ABORT was invoked", "application called MPI_Abort"}
	lossMessages  = []string{
		"RTE has lost communication with a remote daemon", // Open MPI
		"assert (!closed) failed",                         // Hydra
		"Error: Downstream from host",                     // Intel MPI
	}
)

func containsAny(text []byte, messages []string) bool {
	return slices.ContainsFunc(messages, func(message string) bool { return bytes.Contains(text, []byte(message)) })
}

// litterOf returns what a launcher adds to the output of a job that went well.
func litterOf(l Launcher, ulfm bool) []byte {
	switch {
	case ulfm:
		return []byte{0} // after each death
	case l.Kind == MPICH:
		// When a rank leaves without MPI_Finalize, Hydra may put 1 in place of its
		// wait status, and then read that as a signal. The fates have the truth.
		return []byte("YOUR APPLICATION TERMINATED WITH THE EXIT STRING: Hangup (signal 1)\n" +
			"This typically refers to a problem with your application.\n" +
			"Please see the FAQ page for debugging suggestions\n")
	}
	return nil
}

// maxAsideBytes bounds the chatter kept to explain a failure.
const maxAsideBytes = 16 << 10

// chatter takes the expected messages out of standard error.
type chatter struct {
	aside []byte // what was taken out
	held  []byte // what may be the beginning of a message
	// trailing is set while nothing has been shown since a message was taken out.
	// The blank line that ends one may come by itself.
	trailing bool

	aborted, bereaved bool // a message of that kind was seen
}

// remove returns what is to be shown of text, and of earlier text that was held.
func (c *chatter) remove(text []byte) []byte {
	text = append(c.held, text...)
	c.aborted = c.aborted || containsAny(text, abortMessages)
	c.bereaved = c.bereaved || containsAny(text, lossMessages)
	if c.trailing {
		text = bytes.TrimLeft(text, "\n")
	}
	text = expected.ReplaceAllFunc(text, func(message []byte) []byte {
		c.trailing = true
		if len(c.aside) < maxAsideBytes {
			c.aside = append(c.aside, message...)
		}
		return nil
	})
	text = terminator.ReplaceAll(text, []byte("$1"))
	c.held = nil
	if at := unfinished.FindIndex(text); at != nil {
		text, c.held = text[:at[0]], bytes.Clone(text[at[0]:])
	}
	c.trailing = c.trailing && len(text) == 0
	return text
}
