package trace

import (
	"strings"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// A function is one that is probed wherever it is defined.
type function struct {
	symbol string
	hook   jobHook
	detail uint32 // what bpf/job.c needs to find its arguments
	op     string // of a transfer
}

const (
	request    = uint32(jobTransferTRANSFER_REQUEST)
	largeCount = uint32(jobTransferTRANSFER_LARGE_COUNT)
)

// directRead is the call number of the store's reads that bypass MPI.
const directRead = 0

// functions is indexed by the call number in cookies and events.
//
// MPI_Get is an alias of PMPI_Get, or else a profiler's wrapper that calls it,
// so probing only the PMPI_ names counts each call once. Likewise ucp_get_nbi
// and ucp_get_nb end in ucp_get_nbx.
var functions = func() []function {
	list := []function{directRead: {hook: jobHookHOOK_READS, op: tracereport.Read}}
	add := func(hook jobHook, detail uint32, op string, symbols ...string) {
		for _, symbol := range symbols {
			list = append(list, function{symbol, hook, detail, op})
		}
	}
	for _, t := range []struct {
		name  string
		order jobTransfer
		op    string
	}{
		{"Get", jobTransferTRANSFER_GET, tracereport.Get},
		{"Put", jobTransferTRANSFER_GET, tracereport.Put},
		{"Accumulate", jobTransferTRANSFER_ACCUMULATE, tracereport.Accumulate},
		{"Get_accumulate", jobTransferTRANSFER_GET_ACCUMULATE, tracereport.Accumulate},
	} {
		plain, withRequest := "PMPI_"+t.name, "PMPI_R"+strings.ToLower(t.name)
		add(jobHookHOOK_TRANSFER, uint32(t.order), t.op, plain)
		add(jobHookHOOK_TRANSFER, uint32(t.order)|request, t.op, withRequest)
		add(jobHookHOOK_TRANSFER, uint32(t.order)|largeCount, t.op, plain+"_c")
		add(jobHookHOOK_TRANSFER, uint32(t.order)|request|largeCount, t.op, withRequest+"_c")
	}
	add(jobHookHOOK_TRANSFER, uint32(jobTransferTRANSFER_FETCH_AND_OP), tracereport.Atomic, "PMPI_Fetch_and_op")
	add(jobHookHOOK_TRANSFER, uint32(jobTransferTRANSFER_COMPARE_AND_SWAP), tracereport.Atomic, "PMPI_Compare_and_swap")

	add(jobHookHOOK_SYNC, uint32(jobSyncSYNC_TARGET_WINDOW), "", "PMPI_Win_flush", "PMPI_Win_flush_local", "PMPI_Win_unlock")
	add(jobHookHOOK_SYNC, uint32(jobSyncSYNC_WINDOW), "",
		"PMPI_Win_flush_all", "PMPI_Win_flush_local_all", "PMPI_Win_unlock_all", "PMPI_Win_complete")
	add(jobHookHOOK_SYNC, uint32(jobSyncSYNC_ASSERT_WINDOW), "", "PMPI_Win_fence")
	add(jobHookHOOK_WAIT, uint32(jobWaitWAIT_ONE), "", "PMPI_Wait", "PMPI_Test")
	add(jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY), "",
		"PMPI_Waitall", "PMPI_Waitany", "PMPI_Waitsome", "PMPI_Testall", "PMPI_Testany", "PMPI_Testsome")
	add(jobHookHOOK_REQUEST_FREE, 0, "", "PMPI_Request_free")

	add(jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_THIRD), "", "ucp_get_nbx", "ucp_put_nbx")
	add(jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_SIXTH), "", "psm2_am_request_short")
	add(jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_SIXTH_32), "", "psm2_mq_isend2", "psm2_mq_send2")

	// The dynamic loader calls this for debuggers whenever it maps a library.
	add(jobHookHOOK_LOADER, 0, "", "_dl_debug_state")
	return list
}()

// layerOf gives the layer of the hooks whose hits are reported.
var layerOf = map[jobHook]tracereport.Layer{
	jobHookHOOK_TRANSFER:  tracereport.MPI,
	jobHookHOOK_READS:     tracereport.MPI,
	jobHookHOOK_TRANSPORT: tracereport.Transport,
	jobHookHOOK_BEGIN:     tracereport.Phases,
}

// onlyTimes reports whether a hook serves nothing but the timing of transfers.
func onlyTimes(hook jobHook) bool {
	return hook == jobHookHOOK_SYNC || hook == jobHookHOOK_WAIT || hook == jobHookHOOK_REQUEST_FREE || hook == jobHookHOOK_EXIT
}

func (f function) hasExit() bool {
	return f.hook == jobHookHOOK_SYNC || f.hook == jobHookHOOK_WAIT || f.hook == jobHookHOOK_TRANSFER && f.detail&request != 0
}

func (f function) name() tracereport.Name {
	name := tracereport.Name{Layer: layerOf[f.hook], Text: strings.TrimPrefix(f.symbol, "P"), Op: f.op}
	if f.hook == jobHookHOOK_READS {
		name.Text = "direct read"
	}
	return name
}

// A probe is a place in a file, and what a hit there means.
type probe struct {
	offset, semaphore uint64 // in the file; the semaphore may be 0
	hook              jobHook
	call, detail      uint32
}

// cookie is struct cookie of bpf/job.c.
func (p probe) cookie(pid int) uint64 {
	return uint64(p.hook) | uint64(p.call)<<8 | uint64(p.detail)<<16 | uint64(pid)<<32
}
