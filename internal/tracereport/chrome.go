package tracereport

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

// format numbers the form in which a Record is stored. Adding a key does not
// change it.
const format = 1

// stored rides in the file's otherData, which viewers ignore. Reading a trace
// back uses only this.
type stored struct {
	Format int     `json:"rmastore_format"`
	Record *Record `json:"rmastore"`
}

// An event is one of the Chrome trace event format.
type event struct {
	Phase    string         `json:"ph"`
	Name     string         `json:"name"`
	Category Layer          `json:"cat,omitempty"`
	PID      int            `json:"pid"`
	TID      int            `json:"tid"`
	Us       float64        `json:"ts"`
	Length   float64        `json:"dur,omitempty"`
	ID       string         `json:"id,omitempty"`
	Scope    string         `json:"s,omitempty"`
	Args     map[string]any `json:"args,omitempty"`
}

func us(d time.Duration) float64 { return float64(d) / 1e3 }

// WriteChrome writes the record as Chrome trace events.
func WriteChrome(w io.Writer, r *Record) error {
	// The buffer keeps its first error for Flush, so writes go unchecked.
	b := bufio.NewWriter(w)
	encoder := json.NewEncoder(b)
	_, _ = b.WriteString(`{"displayTimeUnit":"ns","traceEvents":[` + "\n")
	var (
		separator string
		err       error
	)
	r.events(func(e event) {
		_, _ = b.WriteString(separator)
		separator = ","
		if err == nil {
			err = encoder.Encode(e)
		}
	})
	if err != nil {
		return err
	}
	_, _ = b.WriteString(`],"otherData":`)
	if err := encoder.Encode(stored{format, r}); err != nil {
		return err
	}
	_, _ = b.WriteString("}\n")
	return b.Flush()
}

// events numbers the viewer's processes itself, since pids repeat across nodes.
func (r *Record) events(emit func(event)) {
	group := func(pid, order int, name string) {
		emit(event{Phase: "M", Name: "process_name", PID: pid, TID: pid, Args: map[string]any{"name": name}})
		emit(event{Phase: "M", Name: "process_sort_index", PID: pid, TID: pid, Args: map[string]any{"sort_index": order}})
	}
	for i, p := range r.Processes {
		who := p.Name
		if p.Rank >= 0 {
			who = fmt.Sprintf("rank %d: %s", p.Rank, p.Name)
		}
		if label := r.worldName(p.world()); label != "" {
			who = label + ", " + who
		}
		group(i+1, p.Rank, fmt.Sprintf("%s (pid %d on %s)", who, p.PID, p.Node))
		if ending := p.ending(); ending != "" {
			emit(event{Phase: "i", Name: ending, PID: i + 1, TID: i + 1, Us: us(p.End), Scope: "p"})
		}
	}
	for i, s := range r.Spans {
		name, pid := r.Names[s.Name], int(s.Process)+1
		e := event{Name: name.Text, Category: name.Layer, PID: pid, TID: pid, Us: us(s.Start), Args: map[string]any{}}
		if name.Layer != Phases && s.Bytes != UnknownBytes {
			e.Args["bytes"] = s.Bytes
		}
		if s.Target >= 0 {
			e.Args["target"] = s.Target
		}
		if s.Duration == NoEnd {
			e.Args["no end seen"] = true
		}
		if s.Duration <= 0 {
			e.Phase, e.Scope = "i", "t"
			emit(e)
			continue
		}
		// Transfers overlap without nesting, which only async events may do.
		e.Phase, e.ID = "b", "0x"+strconv.FormatInt(int64(i+1), 16)
		emit(e)
		e.Phase, e.Us, e.Args = "e", us(s.Start+s.Duration), nil
		emit(e)
	}
	for i, l := range r.Links {
		pid, unit := len(r.Processes)+1+i, "bytes/s"
		if l.SentBytes == nil {
			unit = "packets/s"
		}
		group(pid, 1<<30, fmt.Sprintf("link %s on %s", l.Name, l.Node))
		steps := l.steps()
		if len(steps) > 0 {
			steps = append(steps, step{start: steps[len(steps)-1].end})
		}
		for _, s := range steps {
			emit(event{Phase: "C", Name: unit, Category: NIC, PID: pid, TID: pid, Us: us(s.start), Args: map[string]any{"sent": s.sent, "received": s.received}})
		}
	}
	pid := len(r.Processes) + len(r.Links) + 1
	marks, recoveries := r.marks(), r.recoveries()
	if len(marks) > 0 {
		group(pid, -1<<30, "job")
	}
	for _, m := range marks {
		emit(event{Phase: "i", Name: m.Text, PID: pid, TID: pid, Us: us(m.At), Scope: "g"})
	}
	for _, recovery := range recoveries {
		for _, stage := range recovery.Stages {
			emit(event{Phase: "X", Name: stage.Name, PID: pid, TID: pid, Us: us(stage.Start), Length: us(stage.End - stage.Start)})
		}
	}
}

// ReadChrome reads what WriteChrome wrote.
func ReadChrome(r io.Reader) (Record, error) {
	var file struct {
		OtherData stored `json:"otherData"`
	}
	if err := json.NewDecoder(r).Decode(&file); err != nil {
		return Record{}, fmt.Errorf("not a whole trace file: %w", err)
	}
	switch s := file.OtherData; {
	case s.Format > format:
		return Record{}, fmt.Errorf("the trace has format %d, and this version reads up to %d", s.Format, format)
	case s.Record == nil:
		return Record{}, errors.New("not a file that rmastore trace --out or run --trace wrote")
	default:
		return *s.Record, s.Record.check()
	}
}
