//go:build !mpich

package bare

// #cgo pkg-config: ompi-c
import "C"
