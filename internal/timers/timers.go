// Package timers waits for times that may have passed already.
package timers

import "time"

var passed = func() chan time.Time {
	c := make(chan time.Time)
	close(c)
	return c
}()

// After is time.After, and starts no timer for a wait that is over. On the fake clock Go 1.26 runs
// such a timer on its caller's thread, and two at once crash the race detector (golang/go#78156).
func After(wait time.Duration) <-chan time.Time {
	if wait <= 0 {
		return passed
	}
	return time.After(wait)
}
