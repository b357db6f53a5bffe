//go:build !mpich && !mpicc

package bare

// #cgo pkg-config: ompi-c
import "C"
