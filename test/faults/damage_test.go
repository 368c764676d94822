package faults

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

const threeChunks = 3*state.ChunkSize - 100

// damage is something that happens to a stored state behind its node's back.
type damage func(t *testing.T, n *rig.Node, id string)

var damages = map[string]damage{"flipped bit": flipBit, "lost chunk": loseChunk, "deleted": deleteState}

func flipBit(t *testing.T, n *rig.Node, id string) {
	if n.Redis != nil {
		chunk := []byte(n.Redis.Do("hget", redisKey(n, "state:"+id), 1).(string))
		chunk[7] ^= 1
		n.Redis.Do("hset", redisKey(n, "state:"+id), 1, chunk)
		return
	}
	path := filepath.Join(n.Store, "states", id)
	data, err := os.ReadFile(path)
	must(t, err)
	data[state.ChunkSize+7] ^= 1
	must(t, os.WriteFile(path, data, 0o600))
}

func loseChunk(t *testing.T, n *rig.Node, id string) {
	if n.Redis != nil {
		n.Redis.Do("hdel", redisKey(n, "state:"+id), 2)
	} else {
		must(t, os.Truncate(filepath.Join(n.Store, "states", id), 2*state.ChunkSize))
	}
}

func deleteState(t *testing.T, n *rig.Node, id string) {
	if n.Redis != nil {
		n.Redis.Do("del", redisKey(n, "state:"+id))
		n.Redis.Do("srem", redisKey(n, "states"), id)
		return
	}
	must(t, os.Remove(filepath.Join(n.Store, "states", id)))
	must(t, os.Remove(filepath.Join(n.Store, "states", id+".sums")))
}

func eachDamage(t *testing.T, test func(*testing.T, rig.StoreKind, damage)) {
	t.Parallel()
	for name, harm := range damages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.EachStore(t, func(t *testing.T, store rig.StoreKind) { test(t, store, harm) })
		})
	}
}

func TestADamagedStateIsMendedFromAnotherCopy(t *testing.T) {
	eachDamage(t, func(t *testing.T, store rig.StoreKind, harm damage) {
		l, held := newLedger(t, each(threeChunks)), newGate()
		function := rig.Subscribe(t, held.before(l.sink))
		c := rig.Start(t, rig.Options{Store: store, InProcess: true, Nodes: []string{"a", "b"}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("far", "", function.URL, "node: b", "delivery: {retry: 0}")})
		l.send(c.Node("a"), "one", 0)
		function.Await(1)
		harm(t, c.Node("b"), storedIDs(t, c.Node("b"))[0])
		held.open()
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
	})
}

func TestADamagedStateIsMendedFromItsReplica(t *testing.T) {
	eachDamage(t, func(t *testing.T, store rig.StoreKind, harm damage) {
		l, held := newLedger(t, each(threeChunks)), newGate()
		function := rig.Subscribe(t, held.before(l.sink))
		c := rig.Start(t, rig.Options{Store: store, InProcess: true, Nodes: []string{"a", "b"}, Manifests: rig.Broker("grace: 0s", replicated) +
			rig.Trigger("near", "", function.URL, "node: a", "delivery: {retry: 0}")})
		l.send(c.Node("a"), "one", 0)
		function.Await(1)
		harm(t, c.Node("a"), storedIDs(t, c.Node("a"))[0])
		held.open()
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
	})
}

func TestAStateWithNoGoodCopyGivesADeadLetter(t *testing.T) {
	eachDamage(t, func(t *testing.T, store rig.StoreKind, harm damage) {
		l, held := newLedger(t, each(threeChunks)), newGate()
		function, sink := rig.Subscribe(t, held.before(l.sink)), rig.Subscribe(t, nil)
		const inTurn = "concurrency: 1"
		c := rig.Start(t, rig.Options{Store: store, InProcess: true, Nodes: []string{"a", "b"}, Stopped: true, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("by-key", "key", function.URL, inTurn, "delivery: {retry: 0}") +
			rig.Trigger("as-data", "data", function.URL, inTurn, patient, "payload: data") +
			rig.Trigger("far", "far", function.URL, "node: b", patient) +
			rig.Trigger("sunk", "sunk", function.URL, inTurn, "payload: data", "delivery: {retry: 5, deadLetterSink: {uri: "+strconv.Quote(sink.URL)+"}}"),
		})
		a, b := c.Node("a"), c.Node("b")
		a.Start()
		// The first event of each Trigger is whole, and makes the second wait.
		for number, eventType := range []string{"key", "data", "sunk"} {
			l.send(a, eventType, number)
		}
		function.Await(3)
		whole := strings.Join(storedIDs(t, a), " ")
		for number, eventType := range []string{"key", "data", "sunk", "far"} {
			a.Send(eventType, l.payload(10+number), "workflowid="+strconv.Itoa(10+number))
		}
		for _, id := range storedIDs(t, a) {
			if !strings.Contains(whole, id) {
				harm(t, a, id)
			}
		}
		held.open()
		b.Start()

		wantGone(t, a, 3)
		told := sink.Next()
		reason, _ := base64.StdEncoding.DecodeString(told.Attribute("knativeerrordata"))
		if !strings.Contains(string(reason), "the state is gone") || len(told.Body) > 0 {
			t.Errorf("the sink got %d bytes and the reason %q", len(told.Body), reason)
		}
		l.awaitAll()
		if _, arrived := l.counts(); arrived != 3 {
			t.Errorf("%d events arrived, want only the 3 that were whole", arrived)
		}
	})
}
