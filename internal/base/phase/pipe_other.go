//go:build !linux

package phase

type writer struct{}

var pipe *writer

func (*writer) mark(Phase, bool) {}
