//go:build mpich && !mpicc

package main

// #cgo pkg-config: mpich
import "C"
