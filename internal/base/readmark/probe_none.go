//go:build !(linux && cgo && (amd64 || arm64))

package readmark

func now() int64   { return 0 }
func traced() bool { return false }
func mark(*Log)    {}
