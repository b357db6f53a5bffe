package trace

import (
	"cmp"
	"fmt"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// A roceWatch is the programs of bpf/roce.c on some network devices.
type roceWatch struct {
	log     *logbook
	loaded  *ebpf.Collection // nil if nothing is watched
	links   []link.Link
	devices map[uint32]string
}

var roceHooks = map[roceSeen]struct{ direction, source string }{
	roceSeenSEEN_EGRESS:  {"sent", "tcx egress"},
	roceSeenSEEN_INGRESS: {"received", "tcx ingress"},
	roceSeenSEEN_RXE:     {"received", "kprobe rxe_rcv"},
}

func watchRoCE(log *logbook, devices []net.Interface, softRoCE bool) *roceWatch {
	w := &roceWatch{log: log, devices: map[uint32]string{}}
	if len(devices) == 0 {
		return w
	}
	if err := w.load(softRoCE); err != nil {
		log.missing("RoCE packets", err)
		return w
	}
	keep := func(seen roceSeen, what string, l link.Link, err error) bool {
		if err != nil {
			log.missing(what, err)
			return false
		}
		w.links = append(w.links, l)
		log.source(tracereport.NIC, "RoCE packets at "+roceHooks[seen].source)
		return true
	}
	inDriver := false
	if softRoCE {
		l, err := link.Kprobe("rxe_rcv", w.loaded.Programs[roceProgOnRxeReceive], nil)
		inDriver = keep(roceSeenSEEN_RXE, "RoCE packets within one device", l, err)
	}
	for _, device := range devices {
		w.devices[uint32(device.Index)] = device.Name
		what := "RoCE packets on " + device.Name
		if err := w.loaded.Maps[roceMapDevices].Put(uint32(device.Index), uint8(1)); err != nil {
			log.missing(what, err)
		}
		tcx := func(seen roceSeen, program string, at ebpf.AttachType) {
			l, err := link.AttachTCX(link.TCXOptions{Interface: device.Index, Program: w.loaded.Programs[program], Attach: at, Anchor: link.Head()})
			keep(seen, what, l, err)
		}
		tcx(roceSeenSEEN_EGRESS, roceProgOnEgress, ebpf.AttachTCXEgress)
		if !inDriver { // or each packet would count twice
			tcx(roceSeenSEEN_INGRESS, roceProgOnIngress, ebpf.AttachTCXIngress)
		}
	}
	return w
}

func (w *roceWatch) load(softRoCE bool) error {
	spec, err := loadRoce()
	if err != nil {
		return err
	}
	if err := configure(spec, nil); err != nil {
		return err
	}
	if !softRoCE {
		delete(spec.Programs, roceProgOnRxeReceive)
	}
	w.loaded, err = ebpf.NewCollection(spec)
	return err
}

func (w *roceWatch) finish(r *tracereport.Record) {
	if w.loaded == nil {
		return
	}
	defer w.loaded.Close()
	closeAll(w.links)
	var (
		stream roceStream
		total  roceTotal
	)
	totals := w.loaded.Maps[roceMapTotals].Iterate()
	for totals.Next(&stream, &total) {
		hook := roceHooks[stream.Seen]
		r.RoCE = append(r.RoCE, tracereport.RoCE{
			Node: w.log.node, Device: w.devices[stream.Device], Direction: hook.direction, Source: hook.source,
			Opcode: opcodeName(stream.Opcode), QueuePair: stream.QueuePair,
			Packets: total.Packets, Bytes: total.Bytes, ReadBytes: total.ReadBytes,
		})
	}
	if err := totals.Err(); err != nil {
		w.log.notef("the RoCE totals are incomplete: %v", err)
	}
	slices.SortFunc(r.RoCE, func(a, b tracereport.RoCE) int {
		return cmp.Or(cmp.Compare(a.Device, b.Device), cmp.Compare(a.Direction, b.Direction),
			cmp.Compare(a.Opcode, b.Opcode), cmp.Compare(a.QueuePair, b.QueuePair))
	})
	r.Dropped.Counts += readCounter(w.log, w.loaded.Variables[roceVarLostCounts])
}

// An opcode is three bits of service and five of operation.
var (
	services   = []string{"RC", "UC", "RD", "UD"}
	operations = []string{
		"SEND_FIRST", "SEND_MIDDLE", "SEND_LAST", "SEND_LAST_IMMEDIATE", "SEND_ONLY", "SEND_ONLY_IMMEDIATE",
		"WRITE_FIRST", "WRITE_MIDDLE", "WRITE_LAST", "WRITE_LAST_IMMEDIATE", "WRITE_ONLY", "WRITE_ONLY_IMMEDIATE",
		"READ_REQUEST", "READ_RESPONSE_FIRST", "READ_RESPONSE_MIDDLE", "READ_RESPONSE_LAST", "READ_RESPONSE_ONLY",
		"ACKNOWLEDGE", "ATOMIC_ACKNOWLEDGE", "COMPARE_SWAP", "FETCH_ADD",
	}
)

func opcodeName(opcode uint32) string {
	if service, operation := int(opcode>>5), int(opcode&31); service < len(services) && operation < len(operations) {
		return services[service] + "_" + operations[operation]
	}
	return fmt.Sprintf("0x%02x", opcode)
}
