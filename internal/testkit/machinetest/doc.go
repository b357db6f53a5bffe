// Package machinetest tests rmastore on several emulated machines, which
// scripts/with-softroce --machines boots and joins by RDMA.
package machinetest
