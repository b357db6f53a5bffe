package rma

// #include "comm.h"
import "C"

import "sync"

// lineage guards which communicator was derived from which.
var lineage sync.Mutex

// derive records that child, which may be nil, was made from c.
func (c *Comm) derive(child *Comm) *Comm {
	if child != nil {
		lineage.Lock()
		defer lineage.Unlock()
		child.setParent(c)
		child.farewell = c.farewell.join()
	}
	return child
}

func (c *Comm) setParent(parent *Comm) {
	if old := c.parent.Swap(parent); old != nil {
		delete(old.derived, c)
	}
	if parent != nil {
		if parent.derived == nil {
			parent.derived = map[*Comm]bool{}
		}
		parent.derived[c] = true
	}
}

// Detach makes c independent of the communicator that it was derived from:
// revoking that one no longer revokes c. Every rank of c should call it, before
// the other can be revoked. It does not communicate, and does nothing on nil.
func (c *Comm) Detach() {
	if c != nil {
		lineage.Lock()
		defer lineage.Unlock()
		c.setParent(nil)
	}
}

// Register has a communicator of another binding revoked whenever this rank
// revokes c, as if it were derived from c. It takes a Fortran handle
// (MPI_Comm_c2f), and does not communicate. If that communicator's errors are
// fatal, it gets c's handler. Freeing either ends the registration. Without
// ULFM, or given MPI_COMM_NULL, Register does nothing.
func (c *Comm) Register(fortranHandle int) error {
	if c.freed {
		return ErrClosed
	}
	if err := check(C.rma_tie(c.c.handle, C.int(fortranHandle))); err != nil {
		return err
	}
	if c.revoked.Load() {
		return c.Revoke()
	}
	return nil
}

// bequeath leaves what was derived from c to c's parent.
func (c *Comm) bequeath() {
	lineage.Lock()
	defer lineage.Unlock()
	for child := range c.derived {
		child.setParent(c.parent.Load())
	}
	c.setParent(nil)
}

func (c *Comm) revokeTree() error {
	if err := check(C.rma_revoke(c.c.handle)); err != nil {
		return err
	}
	if !c.revoked.Swap(true) {
		c.farewell.leave()
	}
	damaged.Store(true)
	for child := range c.derived {
		if err := child.revokeTree(); err != nil {
			return err
		}
	}
	c.setParent(nil)
	return nil
}

// inherit revokes c if another rank has revoked one of its ancestors. That rank
// cannot do it unless it has c, and making c may have failed there.
func (c *Comm) inherit() {
	if c.parent.Load() == nil {
		return
	}
	lineage.Lock()
	defer lineage.Unlock()
	for ancestor := c.parent.Load(); ancestor != nil; ancestor = ancestor.parent.Load() {
		var revoked C.int
		if C.rma_revoked(ancestor.c.handle, &revoked).code == 0 && (revoked != 0 || ancestor.revoked.Load()) {
			_ = ancestor.revokeTree() // only the wrong thread could fail it
			return
		}
	}
}
