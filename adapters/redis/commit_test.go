package redis

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

// everyVerb fills a store, and returns a commit that makes the script run each command that it has.
func everyVerb(t *testing.T, store queue.Store) []queue.Op {
	t.Helper()
	first := []queue.Op{
		{Verb: queue.Append, In: "emptied"}, {Verb: queue.Append, In: "rewritten"}, {Verb: queue.Put, In: "shrunk", Key: "k"},
	}
	must(t, store.Commit(t.Context(), first, false))
	must(t, store.Commit(t.Context(), []queue.Op{{Verb: queue.Rewrite, In: "emptied", Seq: first[0].Seq}}, false))
	return []queue.Op{
		{Verb: queue.Put, In: "grown", Key: "k", Value: []byte("v")},
		{Verb: queue.Delete, In: "shrunk", Key: "k"},
		{Verb: queue.Rewrite, In: "rewritten", Seq: first[1].Seq, Value: []byte("v")},
		{Verb: queue.Remove, In: "emptied", Seq: first[0].Seq},
		{Verb: queue.Append, In: "new", Value: []byte("v")},
	}
}

// dump returns all keys but meta, whose counters may move on.
func dump(server *redistest.Server) map[string]any {
	values := map[string]any{}
	for _, key := range server.Do("keys", "*").([]any) {
		if !strings.HasSuffix(key.(string), ":meta") {
			values[key.(string)] = server.Do("dump", key)
		}
	}
	return values
}

// wantAllOrNone tries a commit with each of its ops first, and then mends the server and wants it applied.
func wantAllOrNone(t *testing.T, server *redistest.Server, store queue.Store, ops []queue.Op, message string, mend func()) {
	t.Helper()
	before := dump(server)
	for i := range ops {
		storetest.WantMessage(t, store.Commit(t.Context(), slices.Concat(ops[i:], ops[:i]), i%2 == 0), message)
		if after := dump(server); !maps.Equal(before, after) {
			t.Fatalf("a refused commit took the keys from %q to %q", before, after)
		}
	}
	mend()
	must(t, store.Commit(t.Context(), ops, false))
	storetest.WantLanes(t, store, map[string]int{"rewritten": 1, "new": 1})
}

func TestACommitIsAllOrNoneWhicheverCommandIsForbidden(t *testing.T) {
	server := redistest.Start(t)
	server.Do("acl", "setuser", "belt", "on", ">pass", "~*", "+@all")
	open := func() queue.Store {
		server.Do("flushall")
		return openNode(t, "redis://belt:pass@"+server.Addr(), "a").Queue()
	}
	// The server says which commands a commit runs, so that a new one cannot be overlooked.
	store := open()
	ops := everyVerb(t, store)
	server.Do("config", "resetstat")
	must(t, store.Commit(t.Context(), ops, true))
	var commands []string
	for line := range strings.Lines(server.Client().Info(t.Context(), "commandstats").Val()) {
		name, _, _ := strings.Cut(line, ":")
		if name, ok := strings.CutPrefix(name, "cmdstat_"); ok && !strings.HasPrefix(name, "c") && name != "hello" && name != "auth" {
			commands = append(commands, name)
		}
	}
	if !slices.Contains(commands, "xadd") {
		t.Fatalf("the commands are %q", commands)
	}
	for _, command := range commands {
		t.Run(command, func(t *testing.T) {
			store := open()
			ops := everyVerb(t, store)
			server.Do("acl", "setuser", "belt", "-"+command)
			wantAllOrNone(t, server, store, ops, "Redis at", func() { server.Do("acl", "setuser", "belt", "+@all") })
		})
	}
}

func TestACommitIsAllOrNoneWhicheverKeyHasTheWrongType(t *testing.T) {
	server, keys := redistest.Start(t), nodeSpace("a")
	for _, key := range []string{
		keys.lanes(), keys.table("grown"), keys.order("grown"), keys.table("shrunk"), keys.order("shrunk"),
		keys.lane("rewritten"), keys.rewrites("rewritten"), keys.lane("emptied"), keys.rewrites("emptied"), keys.lane("new"),
	} {
		t.Run(strings.TrimPrefix(key, keys.prefix), func(t *testing.T) {
			server.Do("flushall")
			store := openNode(t, server.URL(), "a").Queue()
			ops := everyVerb(t, store)
			saved, existed := dump(server)[key]
			server.Do("set", key, "foreign")
			wantAllOrNone(t, server, store, ops, fmt.Sprintf("the key %s is a string", key), func() {
				if server.Do("del", key); existed {
					server.Do("restore", key, 0, saved)
				}
			})
		})
	}
}

func TestACommitLeavesNothingOnAServerThatLacksACommand(t *testing.T) {
	server := redistest.Start(t, "--rename-command", "xadd", "")
	ops := []queue.Op{{Verb: queue.Put, In: "t", Key: "k"}, {Verb: queue.Append, In: "l"}}
	storetest.WantMessage(t, openNode(t, server.URL(), "a").Queue().Commit(t.Context(), ops, false), "may not run XADD")
	if left := dump(server); len(left) > 0 {
		t.Errorf("it left %q", left)
	}
}

func TestACommitIsAllOrNoneOnAServerThatTakesNoWrites(t *testing.T) {
	server := redistest.Start(t)
	store := openNode(t, server.URL(), "a").Queue()
	ops := everyVerb(t, store)
	server.Do("config", "set", "min-replicas-to-write", 1)
	wantAllOrNone(t, server, store, ops, "NOREPLICAS", func() { server.Do("config", "set", "min-replicas-to-write", 0) })
}

func TestSeqGoesOnFromAStreamThatIsAheadOfTheCounter(t *testing.T) {
	server, keys := redistest.Start(t), nodeSpace("a")
	store, old := openNode(t, server.URL(), "a").Queue(), storetest.Appends("l", 3, nil)
	must(t, store.Commit(t.Context(), old, false))
	must(t, store.Commit(t.Context(), storetest.Removes(old[1:]), false))
	wantSeq := func(lane string, want uint64) {
		t.Helper()
		ops := storetest.Appends(lane, 1, nil)
		if err := openNode(t, server.URL(), "a").Queue().Commit(t.Context(), ops, false); err != nil || ops[0].Seq != want {
			t.Errorf("got Seq %d (error %v), want %d", ops[0].Seq, err, want)
		}
	}
	server.Do("del", keys.meta()) // As eviction would.
	wantSeq("other", 4)
	server.Do("xadd", keys.lane("l"), 100, "v", "")
	wantSeq("l", 101)
}
