"""Makes transfers from Python, which loads MPI only once it is running."""

from array import array

from mpi4py import MPI

world = MPI.COMM_WORLD
target = (world.rank + 1) % world.size
window = MPI.Win.Allocate(1 << 16, comm=world)
strided = MPI.DOUBLE.Create_vector(5, 2, 3).Commit()
data, old = array("l", range(100)), array("l", range(100))

window.Lock_all()
window.Get([old, 2, strided], target, (0, 2, strided))
window.Put(data, target, 4096)
window.Flush(target)
window.Accumulate(data, target, 8192)
window.Fetch_and_op(data[:1], memoryview(old)[:1], target, 8192)
window.Flush_all()
buffers = [bytearray(size) for size in range(1, 6)]
MPI.Request.Waitall([window.Rget(buffer, target) for buffer in buffers])
window.Rget_accumulate(data, old, target, 8192).Wait()
window.Unlock_all()
window.Free()
