// Package readmark tells "rmastore trace" of the bytes that the store copies from
// a rank of the same node without MPI, which no probe on MPI can see.
//
// The mark is the USDT probe direct:reads, whose one argument points at a [Log].
// Each hit is a trap into the kernel, so a Log gathers several reads for one.
// While no tracer is attached, a read costs a load and a branch.
package readmark

// capacity is MAX_READS of trace/bpf/job.c, which also knows the layout of a Log.
const capacity = 32

// A Log gathers one goroutine's reads. The zero value is ready for use, and no
// method allocates.
type Log struct {
	count uint64
	// The tracer's clock may differ from the process's, so it goes by this
	// reading, taken just before the mark.
	now   int64
	reads [capacity]read
}

type read struct {
	began, ended int64
	bytes        uint64
	holder       int64
}

// A Start is when a read began. It is zero if nobody traces.
type Start int64

// Begin is called just before a read.
func (l *Log) Begin() Start {
	if !traced() {
		return 0
	}
	return Start(now())
}

// End records a read that succeeded. holder is a rank in MPI_COMM_WORLD, or
// negative if that is unknown.
func (l *Log) End(began Start, holder, bytes int) {
	if began != 0 {
		l.add(read{int64(began), now(), uint64(bytes), int64(holder)})
	}
}

func (l *Log) add(r read) {
	l.reads[l.count] = r
	if l.count++; l.count == capacity {
		l.Flush()
	}
}

// Flush hands the recorded reads to the tracer. It is due when a load returns.
func (l *Log) Flush() {
	if l.count > 0 {
		l.now = now()
		mark(l)
		l.count = 0
	}
}
