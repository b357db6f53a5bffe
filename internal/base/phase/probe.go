//go:build linux && cgo && (amd64 || arm64)

package phase

/*
#cgo noescape rmastore_phase_begin
#cgo nocallback rmastore_phase_begin
#cgo noescape rmastore_phase_end
#cgo nocallback rmastore_phase_end
#include "probe.h"
*/
import "C"

func traced() bool { return C.rmastore_phase_tracers != 0 }

//go:noinline
func begin(p Phase) {
	name := cName(p)
	C.rmastore_phase_begin(&name[0])
}

//go:noinline
func end(p Phase) {
	name := cName(p)
	C.rmastore_phase_end(&name[0])
}

// cName copies the name to the stack: a probe cannot fault a page in, so it
// could not read a constant that the program has not touched yet.
func cName(p Phase) (name [16]C.char) {
	for i, c := range []byte(p.String()) {
		name[i] = C.char(c)
	}
	return name
}
