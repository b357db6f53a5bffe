//go:build linux && cgo && (amd64 || arm64)

package readmark

/*
#cgo noescape rmastore_mark_reads
#cgo nocallback rmastore_mark_reads
#include "probe.h"
*/
import "C"

import (
	"time"
	"unsafe"
)

var origin = time.Now()

// now is never zero.
func now() int64 { return int64(time.Since(origin)) + 1 }

func traced() bool { return C.rmastore_read_tracers != 0 }

func mark(l *Log) { C.rmastore_mark_reads((*C.char)(unsafe.Pointer(l))) }
