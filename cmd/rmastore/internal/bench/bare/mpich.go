//go:build mpich && !mpicc

package bare

// #cgo pkg-config: mpich
import "C"
