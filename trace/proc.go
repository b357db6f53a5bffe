package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
)

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// procStrings reads a NUL-separated file. A process that has gone has none.
func procStrings(pid int, name string) []string {
	text, _ := os.ReadFile(procPath(pid, name))
	return strings.FieldsFunc(string(text), func(c rune) bool { return c == 0 })
}

// A stat is the part of /proc/PID/stat that tells who a process is.
type stat struct {
	pid, parent int
	name        string
	started     string // tells it from a later process with the same pid
	ended       bool
}

func readStat(pid int) (stat, bool) {
	text, err := os.ReadFile(procPath(pid, "stat"))
	open, end := bytes.IndexByte(text, '('), bytes.LastIndexByte(text, ')')
	fields := strings.Fields(string(text[end+1:]))
	if err != nil || open < 0 || len(fields) < 20 {
		return stat{}, false
	}
	const state, parent, threads, started = 0, 1, 17, 19
	s := stat{pid: pid, name: string(text[open+1 : end]), started: fields[started]}
	s.parent, _ = strconv.Atoi(fields[parent])
	s.ended = fields[state] == "Z" && fields[threads] == "1"
	return s, true
}

func (s stat) running() bool {
	now, ok := readStat(s.pid)
	return ok && now.started == s.started && !now.ended
}

// childrenOf returns the live children of the processes for which parents is true.
func childrenOf(parents map[int]bool) (pids []int) {
	entries, _ := os.ReadDir("/proc") // without it, there is nothing to probe either
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if s, ok := readStat(pid); ok && !s.ended && parents[s.parent] {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}

// A fileID names a file as /proc/PID/maps does.
type fileID struct {
	device string
	inode  uint64
}

// A mapping is a file's code in a process.
type mapping struct {
	fileID
	start, end, offset uint64
	path               string
}

func codeMappings(pid int) ([]mapping, error) {
	text, err := os.ReadFile(procPath(pid, "maps"))
	var list []mapping
	for line := range strings.Lines(string(text)) {
		// 7f3c1a228000-7f3c1a37d000 r-xp 00026000 fe:00 1234      /usr/lib/libc.so.6
		head, path, isFile := strings.Cut(strings.TrimSuffix(line, "\n"), " /")
		if !isFile || !strings.Contains(head, "xp ") {
			continue
		}
		m, access := mapping{path: "/" + path}, ""
		if _, err := fmt.Sscanf(head, "%x-%x %s %x %s %d", &m.start, &m.end, &access, &m.offset, &m.device, &m.inode); err == nil {
			list = append(list, m)
		}
	}
	return list, err
}

// open opens the mapped file, although the process may be in a container. The
// first way also reaches a deleted file, but needs the most privilege.
func (m mapping) open(pid int) (*os.File, error) {
	failure := fs.ErrNotExist
	for _, path := range []string{
		procPath(pid, fmt.Sprintf("map_files/%x-%x", m.start, m.end)), procPath(pid, "root"+m.path), m.path,
	} {
		// Looking before opening keeps us away from devices and pipes.
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() || inode(info) != m.inode {
			continue
		}
		file, err := os.Open(path)
		if err == nil {
			return file, nil
		}
		failure = errors.Unwrap(err)
	}
	return nil, failure
}

func inode(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

// gone reports whether err comes of a process or a mapping having just ended.
func gone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ESRCH) }
