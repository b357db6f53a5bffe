//go:build !mpich

package rma

// #cgo pkg-config: ompi-c
import "C"
