package rma

import "time"

// WatchFor is the watch on a window's making, with other times.
func (c *Comm) WatchFor(afterDeath, inAll time.Duration, giveUp func(why string)) (stop func()) {
	return patience{afterDeath, inAll}.watch(c, giveUp)
}
