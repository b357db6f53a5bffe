//go:build mpich

package rma

// #cgo pkg-config: mpich
import "C"
