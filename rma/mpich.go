//go:build mpich && !mpicc

package rma

// #cgo pkg-config: mpich
import "C"
