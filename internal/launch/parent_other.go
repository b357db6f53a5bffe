//go:build !linux

package launch

import "syscall"

// endWithParent asks for nothing: only Linux signals a process when its parent dies.
func endWithParent() *syscall.SysProcAttr { return nil }
