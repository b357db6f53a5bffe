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
}

const (
	request    = uint32(jobTransferTRANSFER_REQUEST)
	largeCount = uint32(jobTransferTRANSFER_LARGE_COUNT)
)

// functions is indexed by the call number in cookies and events.
//
// MPI_Get is an alias of PMPI_Get, or else a profiler's wrapper that calls it,
// so probing only the PMPI_ names counts each call once. Likewise ucp_get_nbi
// and ucp_get_nb end in ucp_get_nbx.
var functions = []function{
	{"PMPI_Get", jobHookHOOK_TRANSFER, 0},
	{"PMPI_Put", jobHookHOOK_TRANSFER, 0},
	{"PMPI_Rget", jobHookHOOK_TRANSFER, request},
	{"PMPI_Rput", jobHookHOOK_TRANSFER, request},
	{"PMPI_Get_c", jobHookHOOK_TRANSFER, largeCount},
	{"PMPI_Put_c", jobHookHOOK_TRANSFER, largeCount},
	{"PMPI_Rget_c", jobHookHOOK_TRANSFER, request | largeCount},
	{"PMPI_Rput_c", jobHookHOOK_TRANSFER, request | largeCount},

	{"PMPI_Win_flush", jobHookHOOK_SYNC, uint32(jobSyncSYNC_TARGET_WINDOW)},
	{"PMPI_Win_flush_local", jobHookHOOK_SYNC, uint32(jobSyncSYNC_TARGET_WINDOW)},
	{"PMPI_Win_unlock", jobHookHOOK_SYNC, uint32(jobSyncSYNC_TARGET_WINDOW)},
	{"PMPI_Win_flush_all", jobHookHOOK_SYNC, uint32(jobSyncSYNC_WINDOW)},
	{"PMPI_Win_flush_local_all", jobHookHOOK_SYNC, uint32(jobSyncSYNC_WINDOW)},
	{"PMPI_Win_unlock_all", jobHookHOOK_SYNC, uint32(jobSyncSYNC_WINDOW)},
	{"PMPI_Win_complete", jobHookHOOK_SYNC, uint32(jobSyncSYNC_WINDOW)},
	{"PMPI_Win_fence", jobHookHOOK_SYNC, uint32(jobSyncSYNC_ASSERT_WINDOW)},

	{"PMPI_Wait", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ONE)},
	{"PMPI_Test", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ONE)},
	{"PMPI_Waitall", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY)},
	{"PMPI_Waitany", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY)},
	{"PMPI_Waitsome", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY)},
	{"PMPI_Testall", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY)},
	{"PMPI_Testany", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY)},
	{"PMPI_Testsome", jobHookHOOK_WAIT, uint32(jobWaitWAIT_ARRAY)},

	{"ucp_get_nbx", jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_THIRD)},
	{"ucp_put_nbx", jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_THIRD)},
	{"psm2_am_request_short", jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_SIXTH)},
	{"psm2_mq_isend2", jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_SIXTH_32)},
	{"psm2_mq_send2", jobHookHOOK_TRANSPORT, uint32(jobLengthLENGTH_SIXTH_32)},

	// The dynamic loader calls this for debuggers whenever it maps a library.
	{"_dl_debug_state", jobHookHOOK_LOADER, 0},
}

// layerOf gives the layer of the hooks whose hits are reported.
var layerOf = map[jobHook]tracereport.Layer{
	jobHookHOOK_TRANSFER:  tracereport.MPI,
	jobHookHOOK_TRANSPORT: tracereport.Transport,
	jobHookHOOK_BEGIN:     tracereport.Phases,
}

// returnHook gives the probe at the return of the calls that complete transfers.
var returnHook = map[jobHook]jobHook{
	jobHookHOOK_SYNC: jobHookHOOK_SYNC_RETURN,
	jobHookHOOK_WAIT: jobHookHOOK_WAIT_RETURN,
}

func (f function) name() tracereport.Name {
	name := tracereport.Name{Layer: layerOf[f.hook], Text: strings.TrimPrefix(f.symbol, "P")}
	if f.hook == jobHookHOOK_TRANSFER {
		name.Op = tracereport.Put
		if strings.Contains(strings.ToLower(f.symbol), "get") {
			name.Op = tracereport.Get
		}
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
