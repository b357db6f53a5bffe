package scale

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mapBlank returns at least so many bytes that take little memory, however many
// are written to: they are the same few pages over and over.
func mapBlank(bytes int) (blank []byte, unmap func() error, err error) {
	const unit = 16 << 20
	fd, err := unix.MemfdCreate("blank", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, nil, fmt.Errorf("making blank memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), "blank")
	defer func() { err = errors.Join(err, file.Close()) }()
	blank, err = unix.Mmap(-1, 0, (bytes/unit+1)*unit, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		return nil, nil, fmt.Errorf("reserving %d bytes of blank memory: %w", bytes, err)
	}
	err = file.Truncate(unit)
	for at := 0; at < len(blank) && err == nil; at += unit {
		_, err = unix.MmapPtr(fd, 0, unsafe.Pointer(&blank[at]), unit, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED)
	}
	if err != nil {
		return nil, nil, errors.Join(fmt.Errorf("mapping %d bytes of blank memory: %w", bytes, err), unix.Munmap(blank))
	}
	return blank, func() error { return unix.Munmap(blank) }, nil
}
