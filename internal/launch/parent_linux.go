package launch

import "syscall"

// endWithParent makes the launcher end its job even if this process is killed.
func endWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
}
