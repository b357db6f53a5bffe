package resident

import (
	"encoding/binary"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/zeebo/xxh3"
)

const (
	magic         = "RMARESID"
	formatVersion = 1

	fixedBytes = 64 // of a label, before its strings
	sumBytes   = 8

	maxNameBytes   = 4096 // of a job's name and of a key
	maxRecordBytes = 1 << 30
	maxLabelBytes  = fixedBytes + 3*maxNameBytes + maxRecordBytes + sumBytes
	maxStore       = 1<<31 - 1
)

var le = binary.LittleEndian

// A fileKind is the last part of a file's name.
type fileKind string

const (
	ownerFile     fileKind = "owner"     // a label, locked while the arena's process lives
	holdFile      fileKind = "hold"      // the same for a supervisor, which has no arena
	arenaFile     fileKind = "arena"     // the copies, and nothing else
	pendingFile   fileKind = "pending"   // a label with a version's record
	committedFile fileKind = "committed" // the same, renamed
	draftFile     fileKind = "draft"     // a label that is being written
)

// A fileName is KEY-ARENA.KIND, or KEY-ARENA.STORE.VERSION.KIND for an entry.
type fileName struct {
	key, arena uint64 // key is a hash
	store      int
	version    uint64
	kind       fileKind
}

func (n fileName) isEntry() bool { return n.kind == pendingFile || n.kind == committedFile }

// sibling names another file of the same arena.
func (n fileName) sibling(kind fileKind) fileName {
	return fileName{key: n.key, arena: n.arena, kind: kind}
}

func (n fileName) entry(store int, version uint64, committed bool) fileName {
	n.store, n.version, n.kind = store, version, pendingFile
	if committed {
		n.kind = committedFile
	}
	return n
}

func (n fileName) String() string {
	if n.isEntry() {
		return fmt.Sprintf("%016x-%016x.%d.%d.%s", n.key, n.arena, n.store, n.version, n.kind)
	}
	return fmt.Sprintf("%016x-%016x.%s", n.key, n.arena, n.kind)
}

// parseName accepts exactly what String produces.
func parseName(text string) (fileName, bool) {
	parts := strings.Split(text, ".")
	key, arena, _ := strings.Cut(parts[0], "-")
	n := fileName{kind: fileKind(parts[len(parts)-1])}
	// A number that does not parse fails the comparison at the end.
	n.key, _ = strconv.ParseUint(key, 16, 64)
	n.arena, _ = strconv.ParseUint(arena, 16, 64)
	if len(parts) == 4 {
		store, _ := strconv.ParseUint(parts[1], 10, 31)
		n.store = int(store)
		n.version, _ = strconv.ParseUint(parts[2], 10, 64)
	}
	return n, n.String() == text
}

// An origin says whose a file is. Files of any other origin are stale.
type origin struct {
	user           uint32
	boot, job, key string
	arena          uint64
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the other fields still apply
	return strings.TrimSpace(string(id))
})

func localOrigin(job, key string, arena uint64) origin {
	return origin{user: uint32(os.Geteuid()), boot: bootID(), job: job, key: key, arena: arena}
}

// A label is the content of every file but the arena.
type label struct {
	origin
	store      uint32
	version    uint64
	arenaBytes uint64 // the arena file's length when the label was written; it never shrinks
	record     []byte
}

func (l label) appendTo(b []byte) []byte {
	start := len(b)
	b = append(b, magic...)
	b = le.AppendUint32(b, formatVersion)
	b = le.AppendUint32(b, l.user)
	b = le.AppendUint64(b, l.arena)
	b = le.AppendUint64(b, l.version)
	b = le.AppendUint64(b, l.arenaBytes)
	b = le.AppendUint32(b, l.store)
	b = le.AppendUint32(b, uint32(len(l.boot)))
	b = le.AppendUint32(b, uint32(len(l.job)))
	b = le.AppendUint32(b, uint32(len(l.key)))
	b = le.AppendUint64(b, uint64(len(l.record)))
	b = append(b, l.boot...)
	b = append(b, l.job...)
	b = append(b, l.key...)
	b = append(b, l.record...)
	return le.AppendUint64(b, xxh3.Hash(b[start:]))
}

// decodeLabel accepts exactly what appendTo produces. The record aliases b.
func decodeLabel(b []byte) (label, bool) {
	if len(b) < fixedBytes+sumBytes || string(b[:len(magic)]) != magic || le.Uint32(b[8:]) != formatVersion {
		return label{}, false
	}
	body, sum := b[:len(b)-sumBytes], le.Uint64(b[len(b)-sumBytes:])
	boot, job, key := uint64(le.Uint32(b[44:])), uint64(le.Uint32(b[48:])), uint64(le.Uint32(b[52:]))
	record, rest := le.Uint64(b[56:]), body[fixedBytes:]
	if record > maxRecordBytes || boot+job+key+record != uint64(len(rest)) || xxh3.Hash(body) != sum {
		return label{}, false
	}
	return label{
		origin: origin{
			user: le.Uint32(b[12:]), arena: le.Uint64(b[16:]),
			boot: string(rest[:boot]), job: string(rest[boot:][:job]), key: string(rest[boot+job:][:key]),
		},
		version: le.Uint64(b[24:]), arenaBytes: le.Uint64(b[32:]), store: le.Uint32(b[40:]),
		record: rest[boot+job+key:],
	}, true
}
