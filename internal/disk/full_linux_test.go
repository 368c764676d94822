package disk

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
)

// The disk is a small tmpfs, mounted in namespaces that end with a child process.
func TestFullDisk(t *testing.T) {
	const noMount = "cannot mount"
	if folder := os.Getenv(childFolder); folder != "" {
		if err := syscall.Mount("tmpfs", folder, "tmpfs", 0, "size=20m"); err != nil {
			t.Fatal(noMount, err)
		}
		fillAndDrain(t, folder)
		return
	}
	command := child(t, t.TempDir())
	command.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := command.CombinedOutput()
	if command.Process == nil || bytes.Contains(output, []byte(noMount)) {
		testenv.Missing(t, "user namespaces are not available: %v %s", err, output)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

func fillAndDrain(t *testing.T, folder string) {
	ctx, store := t.Context(), openIn(t, folder)
	storetest.Write(t, store.States(), "kept", storetest.Payload(1<<20))
	var accepted []queue.Op
	var err error
	for err == nil {
		ops := storetest.Appends("work", 64, storetest.Payload(storetest.EntrySize))
		if err = store.Queue().Commit(ctx, ops, false); err == nil {
			accepted = append(accepted, ops...)
		}
	}
	storetest.WantError(t, err, state.ErrFull)
	storetest.WantLanes(t, store.Queue(), map[string]int{"work": len(accepted)})
	storetest.WantError(t, storetest.Put(t, store.States(), "refused", storetest.Payload(1<<20)), state.ErrFull)
	// Something else takes the last bytes, and the node restarts.
	storetest.WantError(t, os.WriteFile(filepath.Join(folder, "other"), make([]byte, 1<<20), fileMode), syscall.ENOSPC)
	must(t, store.Close())
	store = openIn(t, folder)
	if health := storetest.Check(t, store); health.Free != 0 || health.Total != 20<<20 {
		t.Errorf("health is %+v", health)
	}
	// Finishing work may queue a reply, which needs more than the database has spare.
	reply := storetest.Appends("replies", 1, storetest.Payload(1<<20))
	storetest.WantError(t, store.Queue().Commit(ctx, reply, false), state.ErrFull)
	must(t, store.Queue().Commit(ctx, reply, true))
	for ops := range slices.Chunk(storetest.Removes(append(accepted, reply...)), 200) {
		must(t, store.Queue().Commit(ctx, ops, true))
	}
	storetest.WantLanes(t, store.Queue(), nil)
	must(t, store.Queue().Commit(ctx, storetest.Appends("work", 64, storetest.Payload(storetest.EntrySize)), false))
	must(t, store.States().Delete(ctx, "kept"))
}
