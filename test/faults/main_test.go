// Package faults tests what a node does when things break: it is killed, its
// Redis restarts or fails over, its links are cut, its store is full or damaged.
// A test runs on the fake clock unless it needs a process, a socket or a real store.
package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

var (
	seed = flag.Uint64("seed", 1, "the seed of the faults in the seeded tests")
	// The race detector triples the cost of a loaded process, and it sees the same code in the nodes inside this one.
	raceProcesses = flag.Bool("race-processes", false, "build the nodes that are processes with the race detector")
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them than there are cores can run at once.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	flag.Parse()
	rig.RaceInProcesses = *raceProcesses
	rig.Main(m)
}

// patient is a delivery block whose retries outlast every fault.
const patient = "delivery: {retry: 1000, backoffPolicy: linear, backoffDelay: PT0.05S}"

func seeded(t *testing.T) *rand.Rand {
	t.Logf("-seed %d", *seed)
	return rand.New(rand.NewPCG(*seed, 0))
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("this takes too long for -short")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// let lets a fault last, or gives something that must not happen the time to.
// No test passes or fails by what gets done meanwhile.
func let(duration time.Duration) { <-time.After(duration) }

func startAll(c *rig.Cluster) {
	for _, n := range c.Nodes {
		n.Launch()
	}
	for _, n := range c.Nodes {
		n.AwaitReady()
	}
}

// useRedis gives a stopped node a server that loses nothing when it is killed.
func useRedis(t *testing.T, n *rig.Node, arguments ...string) {
	n.Redis = redistest.Start(t, append([]string{"--appendfsync", "no"}, arguments...)...)
	n.Store = n.Redis.URL()
}

func redisKey(n *rig.Node, suffix string) string {
	return "databelt:{node:" + n.Name + "}:" + suffix
}

// storedIDs lists a running node's states from its store, whole or not, held or not.
func storedIDs(t *testing.T, n *rig.Node) []string {
	t.Helper()
	var ids []string
	if n.Disk != nil {
		for _, info := range n.Disk.Contents().States {
			ids = append(ids, info.ID)
		}
		return ids
	}
	if n.Redis != nil {
		client := n.Redis.Client()
		ids, err := client.SMembers(t.Context(), redisKey(n, "states")).Result()
		must(t, err)
		must(t, client.Close())
		return ids
	}
	files, err := os.ReadDir(filepath.Join(n.Store, "states"))
	must(t, err)
	for _, file := range files {
		if id, _, _ := strings.Cut(file.Name(), "."); len(ids) == 0 || ids[len(ids)-1] != id {
			ids = append(ids, id)
		}
	}
	return ids
}

func awaitStored(t *testing.T, n *rig.Node, count int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if ids := storedIDs(t, n); len(ids) != count {
			return fmt.Errorf("node %s stores %d states, want %d: %.10q", n.Name, len(ids), count, ids)
		}
		return nil
	})
}

// awaitEmpty wants the states gone before the rig restarts a node to read its
// queue, because a start sweeps away whatever had leaked.
func awaitEmpty(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	for _, n := range nodes {
		awaitStored(t, n, 0)
	}
	for _, n := range nodes {
		n.AwaitEmpty()
	}
}

// awaitReceived waits until the node has stored so many bytes of its only state.
func awaitReceived(t *testing.T, n *rig.Node, bytes int) {
	t.Helper()
	awaitStored(t, n, 1)
	id := storedIDs(t, n)[0]
	testenv.Eventually(t, func() error {
		var stored int64
		if n.Disk != nil {
			stored = n.Contents().States[0].Size
		} else if n.Redis != nil {
			stored = n.Redis.Do("hlen", redisKey(n, "state:"+id)).(int64) * state.ChunkSize
		} else if file, err := os.Stat(filepath.Join(n.Store, "states", id)); err == nil {
			stored = file.Size()
		}
		if stored < int64(bytes) {
			return fmt.Errorf("node %s has stored %d bytes, want %d", n.Name, stored, bytes)
		}
		return nil
	})
}
