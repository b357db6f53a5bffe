//go:build !mpich && !mpicc

package rma

// #cgo pkg-config: ompi-c
import "C"
