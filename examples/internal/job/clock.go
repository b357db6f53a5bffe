package job

import "time"

// InStore counts the time until stop is called as the store's.
func (j *Job) InStore() (stop func()) {
	began := time.Now()
	return func() { j.inStore += time.Since(began) }
}

// times returns the time since [Job.Open], and the part of it spent in the store.
// Ranks open at different moments, so [Job.Finish] takes the longest of both.
func (j *Job) times() (total, store time.Duration) {
	return time.Since(j.opened), j.inStore
}
