// Package releasetest tests each way of getting rmastore, from outside the
// checkout: go install, a module that imports it, make install and make dist.
package releasetest
