//go:build !linux

package jobtrace

func enlarge(int) {}
