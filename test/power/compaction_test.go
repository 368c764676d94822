//go:build linux

package power

import (
	"bytes"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// copySuffix ends the name of the file that a compaction fills, and then renames to queue.db.
const copySuffix = ".new"

// stopInCompaction stops a node whose backlog has drained. If the node now compacts
// its queue, it is stopped amid that, or among the first commits to the new file.
func (r *run) stopInCompaction() {
	// These are drawn first, so that they do not depend on whether there is a compaction.
	delay, events := r.upTo(2*time.Millisecond), r.random.IntN(2)*(1+r.random.IntN(10))
	if !r.goesOn() || !r.awaitCompaction() {
		r.stop()
		r.cutsWhenIdle++
		return
	}
	if r.cutsAtCompaction++; events > 0 {
		r.loadUntil(events, delay, r.stop)
	} else {
		r.stop()
	}
}

// awaitCompaction returns as soon as one begins. It returns false if the node sees no need for one.
func (r *run) awaitCompaction() bool {
	const worthCompacting = 8 << 20
	if info, err := os.Stat(r.machine.queuePath()); err != nil || info.Size() < worthCompacting {
		return false
	}
	descriptor, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	must(r.t, err)
	changes := os.NewFile(uintptr(descriptor), "inotify")
	defer func() { go func() { _ = changes.Close() }() }() // Closing takes longer than a compaction.
	_, err = unix.InotifyAddWatch(descriptor, filepath.Dir(r.machine.queuePath()), unix.IN_CREATE)
	must(r.t, err)

	// The compaction must have waiting events to keep.
	r.subscriber.hold(heldBack)
	for range 10 {
		e := r.workload.next()
		r.mustPost(e, e.data())
	}
	// A node waits five seconds in case it needs the room again. The first wait allows for a busy machine.
	wait := 8 * time.Second
	if r.compactions+r.compactionsCut == 0 {
		wait = 30 * time.Second
	}
	must(r.t, changes.SetReadDeadline(time.Now().Add(wait)))
	for names := make([]byte, 4096); ; {
		length, err := changes.Read(names)
		if err != nil {
			return false
		}
		if bytes.Contains(names[:length], []byte(copySuffix)) {
			return true
		}
	}
}

// countCompaction looks at the files of a node that was ready, and has been stopped.
func (r *run) countCompaction() {
	if r.queueFile == nil {
		return
	}
	if now, err := os.Stat(r.machine.queuePath()); err == nil && !os.SameFile(now, r.queueFile) {
		r.compactions++
	}
	if _, err := os.Stat(r.machine.queuePath() + copySuffix); err == nil {
		r.compactionsCut++
	}
	r.queueFile = nil
}
