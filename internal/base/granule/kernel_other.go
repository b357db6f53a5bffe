//go:build !amd64

package granule

const hasKernel, kernelHashes = false, false

func fence() {}

func kernel(_, _ *[Bytes]byte, _ bool) uint64 { panic("granule: no kernel for this processor") }
