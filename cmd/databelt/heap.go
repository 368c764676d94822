package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// padHeap makes the garbage collector run as if the heap were larger, until
// release is called. A node's own heap is a few MiB, which under load would be
// collected hundreds of times a second. The padding is never touched, so it is
// not resident; it allows half as much more garbage as its size. A heap that is
// really large then grows by half between collections, where it would double.
func padHeap() (release func()) {
	const padding = 48 << 20
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return func() {}
	}
	pad, percent := make([]byte, padding), debug.SetGCPercent(50)
	return func() {
		debug.SetGCPercent(percent)
		runtime.KeepAlive(pad)
	}
}
