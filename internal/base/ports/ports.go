// Package ports reads the state, rate and counters of InfiniBand, Omni-Path
// and RoCE adapter ports from sysfs.
package ports

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A Port is one port of an RDMA adapter. Whatever the driver does not report
// is left zero.
type Port struct {
	Device    string  // such as "mlx5_0"
	Driver    string  // of the hardware under it, such as "mlx5_core"
	Number    int     // usually from 1
	Active    bool    // whether the port can carry traffic
	State     string  // such as "ACTIVE", "INIT" or "DOWN"
	LinkLayer string  // "InfiniBand" (Omni-Path says so too) or "Ethernet"
	Gbps      float64 // the link's rate, all lanes together

	dir string
}

// String names the port as UCX and Open MPI do: "mlx5_0:1".
func (p Port) String() string { return p.Device + ":" + strconv.Itoa(p.Number) }

// List returns the ports under sysfs, which is normally "/sys", by device and
// number. A machine without adapters has none, and that is no error. It reads
// no counters, since each of those may be a query to the adapter's firmware.
func List(sysfs string) ([]Port, error) {
	class := filepath.Join(sysfs, "class", "infiniband")
	devices, err := readDir(class)
	if err != nil {
		return nil, err
	}
	var list []Port
	for _, device := range devices {
		dir := filepath.Join(class, device.Name(), "ports")
		entries, err := readDir(dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if number, err := strconv.Atoi(entry.Name()); err == nil {
				list = append(list, readPort(device.Name(), number, filepath.Join(dir, entry.Name())))
			}
		}
	}
	slices.SortFunc(list, func(a, b Port) int {
		return cmp.Or(cmp.Compare(a.Device, b.Device), cmp.Compare(a.Number, b.Number))
	})
	return list, nil
}

func readPort(device string, number int, dir string) Port {
	p := Port{Device: device, Number: number, dir: dir}
	// udev renames devices, so a name does not tell the driver.
	if driver, err := os.Readlink(filepath.Join(dir, "..", "..", "device", "driver")); err == nil {
		p.Driver = filepath.Base(driver)
	}
	p.LinkLayer = p.attribute("link_layer")
	_, p.State, _ = strings.Cut(p.attribute("state"), ": ") // "4: ACTIVE"
	p.Active = p.State == "ACTIVE"
	if rate, _, ok := strings.Cut(p.attribute("rate"), " Gb/sec"); ok { // "2.5 Gb/sec (1X SDR)"
		p.Gbps, _ = strconv.ParseFloat(rate, 64)
	}
	return p
}

// attribute is empty for a file that is missing or refuses to be read, as
// the rate of a port without a cable does.
func (p Port) attribute(name string) string {
	if p.dir == "" {
		return ""
	}
	text, err := os.ReadFile(filepath.Join(p.dir, name))
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(text))
}

func readDir(dir string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("listing RDMA ports: %w", err)
	}
	return entries, nil
}
