package trace

import (
	"errors"
	"os"

	"github.com/cilium/ebpf/link"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// driverTracepoints lists, by kernel module, the Omni-Path events worth
// counting. Which of them a kernel has is found by trying.
var driverTracepoints = []struct {
	module string
	names  []string
}{
	{"hfi1", []string{
		"input_ibhdr", "pio_output_ibhdr", "sdma_output_ibhdr", "ack_output_ibhdr",
		"hfi1_sdma_user_reqinfo", "hfi1_sdma_user_completion",
	}},
	{"rdmavt", []string{"rvt_post_one_wr", "rvt_qp_send_completion"}},
}

// A driverWatch is a copy of bpf/tally.c on each tracepoint.
type driverWatch struct {
	log     *logbook
	names   []string
	tallies []*tallyObjects
	links   []link.Link
}

func watchDrivers(log *logbook, sysfs string) *driverWatch {
	w := &driverWatch{log: log}
	for _, driver := range driverTracepoints {
		if !exists(sysfs, "module", driver.module) {
			continue
		}
		for _, name := range driver.names {
			switch err := w.attach(driver.module, name); {
			case err == nil:
				log.source(tracereport.NIC, "tracepoints of "+driver.module)
			case errors.Is(err, os.ErrNotExist):
				log.notef("this kernel's %s has no tracepoint %s", driver.module, name)
			default:
				log.missing("the tracepoints of "+driver.module, err)
			}
		}
	}
	return w
}

func (w *driverWatch) attach(module, name string) error {
	tally := new(tallyObjects)
	if err := loadTallyObjects(tally, nil); err != nil {
		return err
	}
	l, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: tally.OnHit})
	if err != nil {
		_ = tally.Close()
		return err
	}
	w.names, w.tallies, w.links = append(w.names, module+":"+name), append(w.tallies, tally), append(w.links, l)
	return nil
}

func (w *driverWatch) finish(r *tracereport.Record) {
	closeAll(w.links)
	for i, tally := range w.tallies {
		r.Tracepoints = append(r.Tracepoints, tracereport.Tracepoint{Node: w.log.node, Name: w.names[i], Hits: readCounter(w.log, tally.Hits)})
	}
	closeAll(w.tallies)
}
