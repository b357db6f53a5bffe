package engine

import (
	"os"
	"strconv"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/fabric"
)

// directory is a [fabric.Directory] on the real file system.
type directory struct {
	path  string
	lease *spill.Lease // from the first Hold
}

func (machine) Directory(path string) (fabric.Directory, error) {
	path, err := spill.Resolve(path)
	if err != nil {
		return nil, err
	}
	return &directory{path: path}, nil
}

func (d *directory) Path() string { return d.path }

func (d *directory) Hold(token uint64) error {
	if d.lease == nil {
		owner := spill.Owner{Token: token}
		// "rmastore run" sets both.
		attempt, err := strconv.ParseUint(os.Getenv("RMASTORE_ATTEMPT"), 10, 64)
		if job := os.Getenv(resident.JobVariable); job != "" && err == nil {
			owner.Job, owner.Attempt = xxh3.HashString(job), attempt
		}
		d.lease = spill.NewLease(d.path, owner)
	}
	return d.lease.Hold()
}

func (d *directory) Release() {
	if d.lease != nil {
		d.lease.Release()
	}
}
