package launch

import (
	"fmt"
	"io"
	"os/exec"
	"syscall"
)

// janitor is a process that clears up after a local job if this process cannot:
// it was killed, panicked, or wrote to a closed pipe.
type janitor struct {
	cmd   *exec.Cmd
	input io.Writer
}

// janitorScript remembers the last line it read, and acts when its input ends.
// The pause lets the launcher end, so that it makes no more files.
const janitorScript = `while read -r line; do groups=$line; done
for group in $groups; do kill -9 "-$group"; done
sleep 1; rm -rf "$1"`

func startJanitor(scratch string) (*janitor, error) {
	cmd := exec.Command("/bin/sh", "-c", janitorScript, "rmastore-janitor", scratch)
	cmd.Env = []string{"PATH=/usr/bin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	return &janitor{cmd, input}, cmd.Start()
}

// watch replaces the process groups to be killed. Zeros are left out.
func (j *janitor) watch(groups []int) {
	var line []byte
	for _, group := range groups {
		if group != 0 {
			line = fmt.Append(line, group, " ")
		}
	}
	_, _ = j.input.Write(append(line, '\n')) // the job can do without a janitor
}

// dismiss ends the janitor before it has done anything.
func (j *janitor) dismiss() {
	_ = j.cmd.Process.Kill()
	_ = j.cmd.Wait() // reports the kill
}
