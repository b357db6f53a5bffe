//go:build !(linux && cgo && (amd64 || arm64))

package phase

func traced() bool { return false }
func begin(Phase)  {}
func end(Phase)    {}
