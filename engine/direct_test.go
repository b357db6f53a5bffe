package engine

import (
	"os"
	"reflect"
	"strconv"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/direct"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// forcedGets is the environment of a test that is about MPI's gets.
var forcedGets = []string{direct.ForceGetsVariable + "=1"}

// emulatesGets reports whether this MPI's gets within a node need their holder.
func emulatesGets(t *testing.T) bool {
	l := mpitest.Launcher(t)
	return (!l.Survives() || l.Major > 4) && !mpitest.SoftRoCE()
}

// allowReaders lets the other ranks read this one under Yama too.
func allowReaders() { _ = unix.Prctl(unix.PR_SET_PTRACER, unix.PR_SET_PTRACER_ANY, 0, 0, 0) }

// forbidReading makes the kernel refuse Go's direct reads on this thread, as
// Yama or a container would. Those that MPI makes, from the C library, still work.
func (r *rank) forbidReading() {
	const load, ifEqual, answer = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ, unix.BPF_RET
	const callAt, callerHighAt = 0, 12 // in struct seccomp_data
	filter := []unix.SockFilter{
		{Code: load, K: callAt},
		{Code: ifEqual, K: unix.SYS_PROCESS_VM_READV, Jf: 3},
		{Code: load, K: callerHighAt},
		{Code: ifEqual, K: uint32(reflect.ValueOf(allowReaders).Pointer() >> 32), Jf: 1},
		{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: answer, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	r.ok(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		r.Fatal(errno)
	}
}

// expectWay loads all of pattern 1, and checks which way the remote bytes came.
func (r *rank) expectWay(blocks uint64, directly bool) {
	r.Helper()
	before := r.Stats()
	r.expect(r.Store, 1, all(blocks), Range{First: 77, Count: 3}, Range{First: blocks - 5, Count: 1})
	after := r.Stats()
	remote, used, unused := after.RemoteBytes-before.RemoteBytes, after.GetBytes-before.GetBytes, after.DirectBytes-before.DirectBytes
	if directly {
		used, unused = unused, used
	}
	if remote == 0 || used < remote || used > remote+remote/8 || unused > 0 {
		r.Fatalf("wanted direct reads: %t; the counts went from %+v to %+v", directly, before, after)
	}
}

func TestWhichWayLoadsTake(t *testing.T) {
	directly := emulatesGets(t)
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		const blocks = 20_000
		allowReaders()
		fill := func(config Config) {
			config.BlockSize, config.Replicas = 64, 1
			r.open(config)
			r.submit(1, blocks)
		}
		for _, config := range []Config{{}, {NoChecksums: true}, {Resident: "ways", ResidentDir: mpitest.Dir(r.T)}} {
			fill(config)
			r.expectWay(blocks, directly)
		}
		r.ok(r.Close())

		// The switch is each reader's own.
		r.Setenv(direct.ForceGetsVariable, strconv.Itoa(r.id))
		r.Store = must(Open(r.world, r.config))(r)
		r.submit(1, blocks)
		r.expectWay(blocks, directly && r.id == 0)

		// The kernel may refuse in the middle of a job, or from the start.
		r.forbidReading()
		r.expectWay(blocks, false)
		r.ok(r.Close())
		r.Setenv(direct.ForceGetsVariable, "")
		r.Store = must(Open(r.world, r.config))(r)
		r.submit(1, blocks)
		r.expectWay(blocks, false)
		r.ok(r.Close())

		r.Setenv(direct.ForceGetsVariable, []string{"0", "please"}[r.id])
		_, err := Open(r.world, Config{BlockSize: 64, ReserveBytes: 1})
		r.failsAlike(r.world, err, ErrInvalid, direct.ForceGetsVariable, "rank 1")
		r.Store = nil
	})
}

// Without checksums, only the read itself can tell that its holder is dead.
func TestDirectReadsPassOverADeadHolder(t *testing.T) {
	mpitest.NeedULFM(t)
	if !emulatesGets(t) {
		t.Skip("gets are one-sided here")
	}
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{2}}, func(r *rank) {
		const blocks = 20_000
		allowReaders()
		r.open(Config{BlockSize: 64, Replicas: 2, NoChecksums: true})
		verified := must(r.Sibling(Config{BlockSize: 64, Replicas: 2}))(r)
		r.submit(1, blocks)
		must(verified.Submit(background, r.blocks(1, r.share(blocks))))(r)
		pids := must(rma.Allgather(background, r.world, []int{os.Getpid()}))(r)
		must(r.Comm().Agree(background, 0))(r)
		r.die(2)
		// The survivors stay out of MPI, which so has not heard of the death.
		for unix.Kill(pids[2][0], 0) == nil {
			time.Sleep(time.Millisecond)
		}
		r.expectWay(blocks, true)
		r.expect(verified, 1, all(blocks))
		for _, source := range r.Stats().Sources {
			r.equal("read from the dead, or corrupt", source.Rank == 2 || source.CorruptReads > 0, false)
		}
		r.recoverFrom(2)
		before := r.Stats()
		r.ok(r.Repair(background))
		r.equal("gets of the repair", r.Stats().GetCalls, before.GetCalls)
		r.equal("the repair read directly", r.sum(r.Stats().DirectBytes-before.DirectBytes) > 0, true)
	})
}

// tcpBytesReceived is the kernel's count over this process's sockets.
func tcpBytesReceived() (bytes uint64) {
	for fd := range 1024 {
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			bytes += info.Bytes_received
		}
	}
	return bytes
}

func TestGetsOverTCPFitAFragment(t *testing.T) {
	mpitest.NeedULFM(t)
	// The first is the launcher's size, and the second Open MPI's own.
	for name, env := range map[string][]string{"raised": nil, "default": {"OMPI_MCA_btl_tcp_max_send_size=131072"}} {
		t.Run(name, func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 2, Transport: mpitest.TCP, Env: env}, func(r *rank) {
				const ranges, rangeBytes = 16, 256 << 10
				r.open(Config{BlockSize: rangeBytes, Replicas: 1, RangeBytes: rangeBytes})
				r.submit(1, ranges)
				received, gets := tcpBytesReceived(), r.Stats().GetCalls
				r.barrier()
				r.expect(r.Store, 1, all(ranges))
				r.barrier()
				if sent := r.sum(tcpBytesReceived() - received); sent < ranges*rangeBytes || sent > ranges*rangeBytes*21/10 {
					r.Fatalf("loading %d bytes put %d on the network", ranges*rangeBytes, sent)
				}
				if env == nil {
					r.equal("gets, with one for each range's checksums", r.sum(r.Stats().GetCalls-gets), uint64(2*ranges))
				}
			})
		})
	}
}

// Bytes that pass through a buffer are verified on their way out: those of a get
// that can be given up, and those of a load too large for the cache.
func TestRotIsFoundInEveryPartOfALanding(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		for _, forced := range []string{"0", "1"} {
			r.Setenv(direct.ForceGetsVariable, forced)
			r.findRot(8, 0)
			r.findRot(17, 16)
		}
		r.findRot(17, 3)
	})
}

// findRot loads so many whole ranges and a short one, into a buffer that starts so far off a page.
func (r *rank) findRot(wholeRanges, misalignment uint64) {
	const perRange = 64
	blocks := wholeRanges*perRange + 41
	r.open(Config{BlockSize: granuleBytes, Replicas: 1, RangeBytes: perRange * granuleBytes})
	r.submit(1, blocks)
	var bad []Range
	for _, block := range []uint64{0, perRange + 31, 2*perRange + 32, 4*perRange - 1, 5*perRange + 9, 5*perRange + 50, blocks - 1} {
		r.rot(block*granuleBytes + block)
		bad = append(bad, Range{First: block, Count: 1})
	}
	r.barrier()
	buf, want := make([]byte, misalignment+blocks*granuleBytes)[misalignment:], r.blocks(1, all(blocks)).Data
	for _, b := range bad {
		clear(want[b.First*granuleBytes:][:granuleBytes])
	}
	r.equal("loss", r.loss(r.Load(r.Context(), buf, all(blocks))), &LostError{Ranges: bad, Corrupt: bad})
	r.equal("the bytes around it", string(buf) == string(want), true)

	r.submit(2, blocks)
	ctx := r.Context()
	r.equal("allocations", testing.AllocsPerRun(3, func() { r.ok(r.Load(ctx, buf, all(blocks))) }), 0.0)
	r.equal("the bytes", string(buf) == string(r.blocks(2, all(blocks)).Data), true)
}
