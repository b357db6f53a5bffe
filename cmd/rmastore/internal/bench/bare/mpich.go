//go:build mpich

package bare

// #cgo pkg-config: mpich
import "C"
