// Package resident keeps a store's copies in node-local files, so that they
// outlive the job and a later job can map them. It knows nothing of the
// protocol: what a version consists of is an opaque record.
//
// A [Job] names one directory on each node. A [Depot] is one process's view of
// one store's files in it. docs/resident.md describes the format.
package resident

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/zeebo/xxh3"
)

const (
	// JobVariable is the environment variable that names the job.
	JobVariable = "RMASTORE_JOB"
	// DirVariable is the environment variable that replaces [DefaultDir].
	DirVariable = "RMASTORE_RESIDENT_DIR"
	// LostVariable is not empty if the job has had copies, and every host that held any is lost.
	LostVariable = "RMASTORE_COPIES_LOST"
	// DefaultDir is node-local memory on nearly every Linux system.
	DefaultDir = "/dev/shm"
)

// ErrInUse means that a living process holds some of a job's files.
var ErrInUse = errors.New("the job is still running")

// A Job is a series of launches that share their resident copies.
type Job struct {
	Dir  string // a node-local directory that exists; empty means DefaultDir
	Name string
}

// FromEnvironment returns the job that [JobVariable] and [DirVariable]
// describe. Its Name is empty if there is none.
func FromEnvironment() Job {
	return Job{Dir: cmp.Or(os.Getenv(DirVariable), DefaultDir), Name: os.Getenv(JobVariable)}
}

// SchedulerJob names the allocation that this process runs in, such as
// "slurm-4711", or returns "" outside of any.
func SchedulerJob() string {
	// Flux comes first because it is run inside the others' allocations.
	for _, scheduler := range [][2]string{
		{"flux", "FLUX_ENCLOSING_ID"}, {"flux", "FLUX_JOB_ID"},
		{"slurm", "SLURM_JOB_ID"}, {"pbs", "PBS_JOBID"}, {"lsf", "LSB_JOBID"},
	} {
		id := os.Getenv(scheduler[1])
		if id == "" {
			continue
		}
		// The elements of an LSF array share one id.
		if index := os.Getenv("LSB_JOBINDEX"); scheduler[0] == "lsf" && index != "" && index != "0" {
			id += "." + index
		}
		return scheduler[0] + "-" + id
	}
	return ""
}

// Path is the job's directory.
func (j Job) Path() string {
	return filepath.Join(cmp.Or(j.Dir, DefaultDir), fmt.Sprintf("%s%016x", directoryPrefix(), xxh3.HashString(j.Name)))
}

func directoryPrefix() string { return fmt.Sprintf("rmastore-%d-", os.Geteuid()) }

// Clear removes the job's files from this node, in use or not. It is no error
// if there are none.
func (j Job) Clear() error { return clearPath(j.Path(), true) }

func clearPath(path string, evenInUse bool) error {
	dir, err := openDirectory(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.close()
	if !evenInUse {
		if !dir.excludeNewcomers() {
			return ErrInUse
		}
		defer dir.unlock()
	}
	names, err := dir.names()
	if err != nil {
		return err
	}
	if !evenInUse && dir.inUse(names) {
		return ErrInUse
	}
	for _, name := range names {
		err = errors.Join(err, dir.remove(name))
	}
	return errors.Join(err, dir.removeIfEmpty())
}

// Progress returns a mark that changes whenever one of the job's versions
// commits on this node. It is 0 while the node holds none. Marks have no order.
func (j Job) Progress() (uint64, error) {
	dir, err := openDirectory(j.Path())
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	defer dir.close()
	names, err := dir.names()
	var mark uint64
	for _, name := range names {
		if file, ok := parseName(name); ok && file.kind == committedFile {
			mark += xxh3.HashString(name)
		}
	}
	return mark, err
}

// Hold marks the job as in use on this node until release is called or the
// process ends. A supervisor calls it to cover the time between two launches.
func (j Job) Hold() (release func(), err error) {
	claim, err := newClaim(j, "", holdFile)
	if err != nil {
		return nil, err
	}
	return func() {
		// What cannot be removed is a leftover like any other.
		_ = claim.dir.remove(claim.name.String())
		_ = claim.dir.removeIfEmpty()
		claim.release()
	}, nil
}
