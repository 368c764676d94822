package disk

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
)

func TestFullDisk(t *testing.T) { onSmallDisk(t, 20, fillAndDrain) }

// onSmallDisk runs a test on a tmpfs, mounted in namespaces that end with a child process.
func onSmallDisk(t *testing.T, mebibytes int, test func(t *testing.T, folder string)) {
	const noMount = "cannot mount"
	if folder := os.Getenv(childFolder); folder != "" {
		if err := syscall.Mount("tmpfs", folder, "tmpfs", 0, fmt.Sprintf("size=%dm", mebibytes)); err != nil {
			t.Fatal(noMount, err)
		}
		test(t, folder)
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
	accepted := fill(t, store.Queue(), storetest.EntrySize)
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

// fill appends entries until the disk is full.
func fill(t *testing.T, store queue.Store, size int) (accepted []queue.Op) {
	for {
		ops := storetest.Appends("work", 64_000/size, bytes.Repeat([]byte("x"), size))
		if err := store.Commit(t.Context(), ops, false); err != nil {
			storetest.WantError(t, err, state.ErrFull)
			return accepted
		}
		accepted = append(accepted, ops...)
	}
}

func drain(t *testing.T, store queue.Store, appends []queue.Op) {
	for ops := range slices.Chunk(storetest.Removes(appends), 200) {
		must(t, store.Commit(t.Context(), ops, true))
	}
}

func TestTheRoomOfADrainedBacklogComesBack(t *testing.T) {
	onSmallDisk(t, 40, func(t *testing.T, folder string) {
		store, payload := openIn(t, folder), storetest.Payload(4_000_000)
		check := func() {
			store.(*backend).shrinker.next = time.Time{}
			storetest.Check(t, store)
		}
		accepted := fill(t, store.Queue(), storetest.EntrySize)
		// What stays is too much for a second file to fit beside the first.
		kept := len(accepted) * 3 / 4
		drain(t, store.Queue(), accepted[kept:])
		storetest.WantError(t, storetest.Put(t, store.States(), "a", payload), state.ErrFull)
		check()
		storetest.Write(t, store.States(), "a", payload)

		drain(t, store.Queue(), accepted[100:kept])
		before := storetest.Check(t, store)
		store.(*backend).shrinker.wanted = time.Now().Add(-settleTime)
		check()
		file, err := os.Stat(filepath.Join(folder, databaseName))
		if after := storetest.Check(t, store); err != nil || file.Size() > 1<<20 || after.Identity != before.Identity || after.Run != before.Run {
			t.Errorf("the file has %d bytes (error %v), and health went from %+v to %+v", file.Size(), err, before, after)
		}
		must(t, store.Close())
		store = openIn(t, folder)
		storetest.WantLanes(t, store.Queue(), map[string]int{"work": 100})
		next := storetest.Appends("work", 1, nil)
		if must(t, store.Queue().Commit(t.Context(), next, false)); next[0].Seq <= accepted[len(accepted)-1].Seq {
			t.Errorf("Seq %d was given out twice", next[0].Seq)
		}
	})
}

func TestAFullStoreOfFormat1DrainsAndThenMigrates(t *testing.T) {
	onSmallDisk(t, 14, func(t *testing.T, folder string) {
		raw := storetest.Maintainable(t, opener(folder))
		must(t, raw.SetFormat(t.Context(), queue.Format1))
		accepted := fill(t, raw.Queue(), 300)
		store := checksum.Wrap(raw, quiet)
		storetest.Check(t, store)
		storetest.WantFormat(t, store, queue.FormatMigrating)
		drain(t, store.Queue(), accepted[1000:])
		for format := queue.FormatMigrating; format != queue.Format2; {
			storetest.Check(t, store)
			var err error
			format, err = store.Format(t.Context())
			must(t, err)
		}
		entries, err := store.Queue().Read(t.Context(), "work", 0, 2000)
		if err != nil || len(entries) != 1000 || slices.ContainsFunc(entries, func(e queue.Entry) bool { return !bytes.Equal(e.Value, accepted[0].Value) }) {
			t.Errorf("%d entries are left, not all as they were (error %v)", len(entries), err)
		}
	})
}
