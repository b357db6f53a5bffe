package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/base/spill"
)

type residentReport struct {
	Host string        `json:"host"`
	Dir  string        `json:"dir"`
	Jobs []residentJob `json:"jobs"`
}

type residentJob struct {
	Name     string          `json:"name"`
	Path     string          `json:"path"`
	InUse    bool            `json:"in_use"`
	Bytes    uint64          `json:"bytes"`
	Modified time.Time       `json:"modified"`
	Stores   []residentStore `json:"stores"`
}

type residentStore struct {
	Key       string   `json:"key"`
	Store     int      `json:"store"`
	Committed []uint64 `json:"committed"`
	Pending   []uint64 `json:"pending"`
}

func holdsOnlyResident(dir string) bool {
	spills, _ := spill.List(dir) // inspectSpills reports what is wrong with dir
	jobs, _ := resident.List(dir)
	return len(spills) == 0 && len(jobs) > 0
}

// listResident is resident.List for a path that a person typed.
func listResident(dir string) ([]resident.Summary, error) {
	jobs, err := resident.List(dir)
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == dir {
		err = fmt.Errorf("resident directory %s: %w", dir, failed.Err)
	}
	return jobs, err
}

func inspectResident(out io.Writer, dir string, asJSON bool) error {
	jobs, err := listResident(dir)
	if err != nil {
		return err
	}
	report := residentReport{Host: thisNode(), Dir: dir, Jobs: []residentJob{}}
	for _, job := range jobs {
		stores := []residentStore{}
		for _, s := range job.Stores {
			stores = append(stores, residentStore{s.Key, s.Store, append([]uint64{}, s.Committed...), append([]uint64{}, s.Pending...)})
		}
		report.Jobs = append(report.Jobs, residentJob{job.Name, job.Path, job.InUse, job.Bytes, job.Modified, stores})
	}
	if asJSON {
		return printJSON(out, report)
	}
	return report.print(out)
}

func (r residentReport) print(out io.Writer) error {
	if len(r.Jobs) == 0 {
		_, err := fmt.Fprintf(out, "%s: no resident copies in %s\n", r.Host, r.Dir)
		return err
	}
	// Every row names the host, since srun interleaves the rows of all nodes.
	var rows strings.Builder
	rows.WriteString("HOST\tJOB\tSTATE\tSIZE\tCHANGED\tSTORE\tVERSIONS\n")
	for _, job := range r.Jobs {
		state := "left over"
		if job.InUse {
			state = "in use"
		}
		head := fmt.Sprintf("%s\t%s\t%s\t", r.Host, residentJobName(job.Name, job.Path), state)
		totals := humanize.IBytes(job.Bytes) + "\t" + job.Modified.Format(time.DateTime)
		if len(job.Stores) == 0 {
			rows.WriteString(head + totals + "\t-\t-\n")
		}
		for _, s := range job.Stores {
			var versions []string
			for _, v := range s.Committed {
				versions = append(versions, fmt.Sprint(v))
			}
			for _, v := range s.Pending {
				versions = append(versions, fmt.Sprint(v, " (pending)"))
			}
			fmt.Fprintf(&rows, "%s%s\t%s/%d\t%s\n", head, totals, quotedIfOdd(s.Key), s.Store, strings.Join(versions, ", "))
			totals = "\t"
		}
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	_, err := io.WriteString(table, rows.String())
	return errors.Join(err, table.Flush())
}

func thisNode() string {
	name, err := os.Hostname()
	if err != nil {
		return "this node"
	}
	return name
}

// residentJobName falls back on the path of a job whose files are unreadable.
func residentJobName(name, path string) string {
	if name == "" {
		name = path
	}
	return quotedIfOdd(name)
}

// quotedIfOdd keeps a name from moving the cursor or breaking a table.
func quotedIfOdd(name string) string {
	if strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return strconv.Quote(name)
	}
	return name
}
