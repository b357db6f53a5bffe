//go:build !mpich && !mpicc

package main

// #cgo pkg-config: ompi-c
import "C"
