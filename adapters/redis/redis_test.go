package redis

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

var must = storetest.Must

func openNode(tb testing.TB, url, node string) queue.Maintainable {
	tb.Helper()
	return storetest.Open(tb, func() (queue.Backend, error) { return Open(url, node, nil) }).(queue.Maintainable)
}

func openGlobal(tb testing.TB, url string) state.Store {
	tb.Helper()
	store, err := OpenShared(url, nil)
	must(tb, err)
	tb.Cleanup(func() { must(tb, store.Close()) })
	return store
}

// runContract has every case on one server, each as a node of its own.
func runContract(t *testing.T, url string) {
	storetest.Run(t, func(*testing.T) func() (queue.Backend, error) {
		node := rand.Text()
		return func() (queue.Backend, error) { return Open(url, node, nil) }
	})
}

func runGlobalContract(t *testing.T, url string, masters ...*redistest.Server) {
	storetest.RunStates(t, func(t *testing.T) state.Store {
		for _, master := range masters {
			master.Do("flushall")
		}
		return openGlobal(t, url)
	})
}

// patient keeps a busy machine from failing tests that are not about time-outs.
const patient = "?timeout=30s"

func TestContract(t *testing.T) {
	server := redistest.Start(t)
	runContract(t, server.URL()+patient)
	t.Run("global", func(t *testing.T) { runGlobalContract(t, server.URL()+patient, server) })
}

// The snapshot is of a server on which version 1 ran storetest.WriteSample as
// this node, and storetest.WriteSampleStates on the global store.
func TestReadsFormatVersion1(t *testing.T) {
	folder := t.TempDir()
	must(t, os.CopyFS(folder, os.DirFS("testdata")))
	server := redistest.Start(t, "--appendonly", "no", "--dir", folder, "--dbfilename", "version1.rdb")
	storetest.CheckSample(t, openNode(t, server.URL(), "edge {1}"))
	storetest.CheckSampleStates(t, openGlobal(t, server.URL()))
}

func TestRefusesNewerFormat(t *testing.T) {
	server := redistest.Start(t)
	server.Do("hset", nodeSpace("a").meta(), "format", 3)
	for i := range sharedSpaces {
		server.Do("hset", sharedSpace(i).meta(), "format", 2)
	}
	store := openNode(t, server.URL(), "a")
	for call, err := range everyCall(t, store) {
		t.Run(call, func(t *testing.T) { storetest.WantMessage(t, err, `format version "3"`) })
	}
	storetest.WantMessage(t, openGlobal(t, server.URL()).Delete(t.Context(), "a"), `format version "2"`)
}

func TestNodesAndTheGlobalStoreAreApart(t *testing.T) {
	server := redistest.Start(t)
	storetest.WriteSampleStates(t, openGlobal(t, server.URL()))
	names := []string{"a", "A", "", "a}:lane:", "a b", "a+b", "global:0", "*"}
	for _, name := range names {
		store := openNode(t, server.URL(), name)
		storetest.Check(t, store)
		if all := storetest.All(t, store.States()); len(all) > 0 {
			t.Errorf("new node %q has %v", name, all)
		}
		storetest.WriteSample(t, store)
		storetest.CheckSample(t, store)
	}
	storetest.CheckSampleStates(t, openGlobal(t, server.URL()))
}

func TestEmptyStoreLeavesOneKey(t *testing.T) {
	server := redistest.Start(t)
	store := openNode(t, server.URL(), "a")
	storetest.WriteSample(t, store)
	must(t, store.Queue().Commit(t.Context(), []queue.Op{
		{Verb: queue.Remove, In: "default/resize", Seq: 2},
		{Verb: queue.Rewrite, In: "default/resize", Seq: 1},
		{Verb: queue.Remove, In: "default/resize", Seq: 1},
		{Verb: queue.Rewrite, In: "absent", Seq: 1},
		{Verb: queue.Delete, In: "names", Key: "a"},
		{Verb: queue.Delete, In: "names", Key: "b\xff"},
	}, true))
	server.Do("del", nodeSpace("a").state("sealed")) // As eviction would.
	for id := range storetest.All(t, store.States()) {
		must(t, store.States().Delete(t.Context(), id))
	}
	if keys := fmt.Sprint(server.Do("keys", "*")); keys != "[databelt:{node:a}:meta]" {
		t.Errorf("the keys are %s", keys)
	}
}

func TestSeqIsExactWhenLarge(t *testing.T) {
	server := redistest.Start(t)
	server.Do("hset", nodeSpace("a").meta(), "seq", int64(1e15-1))
	store, ops := openNode(t, server.URL(), "a").Queue(), storetest.Appends("l", 2, nil)
	must(t, store.Commit(t.Context(), ops, false))
	if entries, err := store.Read(t.Context(), "l", 1e15, 9); len(entries) != 1 || entries[0].Seq != 1e15+1 || ops[1].Seq != 1e15+1 {
		t.Errorf("committed %v, and read %v (error %v)", ops, entries, err)
	}
}

func TestCorruptChunk(t *testing.T) {
	server := redistest.Start(t)
	states, data := openNode(t, server.URL(), "a").States(), storetest.Payload(3*state.ChunkSize)
	storetest.Write(t, states, "s", data)
	key := nodeSpace("a").state("s")
	flipped := []byte(server.Do("hget", key, 1).(string))
	flipped[77] ^= 1
	for _, value := range [][]byte{flipped, {1}, make([]byte, 2*state.ChunkSize)} {
		server.Do("hset", key, 1, value)
		storetest.WantRead(t, states, "s", data, state.ChunkSize, state.ErrCorrupt)
	}
	server.Do("hdel", key, 1)
	storetest.WantRead(t, states, "s", data, state.ChunkSize, state.ErrNotFound)
	must(t, states.Put(t.Context(), "s", state.ChunkSize, data[state.ChunkSize:2*state.ChunkSize]))
	storetest.WantState(t, states, "s", data)
}

func TestOutOfMemory(t *testing.T) {
	server := redistest.Start(t, "--maxmemory", "8mb")
	ctx, store := t.Context(), openNode(t, server.URL()+patient, "a")
	if health := storetest.Check(t, store); health.Total != 8<<20 || health.Free < 4<<20 || health.Free >= health.Total {
		t.Errorf("health is %+v", health)
	}
	storetest.WriteSample(t, store)
	data, held := storetest.Payload(1<<20), storetest.Appends("held", 10, nil)
	must(t, storetest.Put(t, store.States(), "unsealed", data))
	must(t, store.Queue().Commit(ctx, held, false))
	// A commit that crosses the limit halfway is applied whole.
	const crossing = 2000
	server.Do("config", "set", "maxmemory", 64<<20)
	used := 64<<20 - storetest.Check(t, store).Free
	server.Do("config", "set", "maxmemory", used+crossing*3000) // The request fits, and half of its entries.
	must(t, store.Queue().Commit(ctx, storetest.Appends("crossing", crossing, data[:2000]), false))
	server.Do("config", "set", "maxmemory", "2mb")

	mixed := slices.Concat(storetest.Removes(held), storetest.Appends("reply", 1, data))
	storetest.WantError(t, store.Queue().Commit(ctx, mixed, false), state.ErrFull)
	storetest.WantError(t, store.States().Put(ctx, "refused", 0, data[:9]), state.ErrFull)
	storetest.WantLanes(t, store.Queue(), map[string]int{"default/resize": 2, "held": 10, "crossing": crossing})
	for call, err := range everyCall(t, store) {
		if (err != nil) != (call == "Put" || call == "Commit") {
			t.Errorf("%s gave %v", call, err)
		}
	}
	if health := storetest.Check(t, openNode(t, server.URL(), "newcomer")); health.Free != 0 {
		t.Errorf("health is %+v", health)
	}
	must(t, store.States().Seal(ctx, storetest.Describe("unsealed", data)))
	storetest.WantState(t, store.States(), "unsealed", data)
	must(t, store.States().Delete(ctx, "unsealed"))
	must(t, store.Queue().Commit(ctx, mixed, true))
	storetest.WantLanes(t, store.Queue(), map[string]int{"default/resize": 2, "reply": 1, "crossing": crossing})
}

func TestWarnsOnce(t *testing.T) {
	for name, c := range map[string]struct {
		arguments string
		want      []string
	}{
		"safe":        {"--maxmemory 1gb --maxmemory-policy volatile-lru", nil},
		"unsafe":      {"--maxmemory 1gb --maxmemory-policy allkeys-lru --appendonly no", []string{"may evict", "does not persist"}},
		"no CONFIG":   {"--appendonly no --user default on nopass ~* &* +@all -config", []string{"does not persist"}},
		"no channels": {"--user default on nopass ~* resetchannels +@all", []string{"forbids publish"}},
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t, strings.Fields(c.arguments)...)
			var output bytes.Buffer
			store := storetest.Open(t, func() (queue.Backend, error) {
				return Open(server.URL(), "a", slog.New(slog.NewTextHandler(&output, nil)))
			})
			storetest.Check(t, store)
			storetest.Check(t, store)
			missing := func(text string) bool { return !strings.Contains(output.String(), text) }
			if strings.Count(output.String(), "\n") != len(c.want) || slices.ContainsFunc(c.want, missing) {
				t.Errorf("want %q, got the log\n%s", c.want, &output)
			}
		})
	}
}

func TestGlobalStoreWarnsOnce(t *testing.T) {
	var output bytes.Buffer
	store, err := OpenShared(redistest.Start(t, "--appendonly", "no").URL(), slog.New(slog.NewTextHandler(&output, nil)))
	must(t, err)
	storetest.WriteSampleStates(t, store)
	must(t, store.Close())
	if strings.Count(output.String(), "does not persist") != 1 {
		t.Errorf("the log is\n%s", &output)
	}
}
