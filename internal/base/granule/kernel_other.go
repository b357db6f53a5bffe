//go:build !amd64

package granule

const hasKernel, kernelHashes = false, false

func kernel(_, _ *[Bytes]byte) uint64 { panic("granule: no kernel for this processor") }
