package faults

import (
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/test/internal/rig"
)

func wantQuietLog(t *testing.T, n *rig.Node, most int) {
	t.Helper()
	if lines := strings.Count(n.Log(), "\n"); lines > most {
		t.Errorf("the log has %d lines, want at most %d", lines, most)
	}
}

func TestRedisIsKilledUnderLoad(t *testing.T) {
	t.Parallel()
	const outages = 3
	l := newLedger(t, mixed)
	n := rig.Single(t, rig.Options{Stopped: true, Manifests: chain(t, l)})
	useRedis(t, n)
	n.Start()
	stop := l.load("one", math.MaxInt, 100, n)
	for range outages {
		l.awaitMore(40)
		n.Redis.Kill()
		awaitUnready(t, n)
		wantRefusal(t, n, "the store is out of reach")
		let(500 * time.Millisecond)
		n.Redis.Restart()
		n.AwaitReady()
	}
	l.awaitMore(40)
	stop()
	l.awaitAll()
	// Two lines an outage, and once each what failed before the node knew of it.
	wantQuietLog(t, n, 2*outages+10)
	awaitEmpty(t, n)
}

func TestAReadThatTheStoreFailsUsesNoRetry(t *testing.T) {
	t.Parallel()
	l, held, answered := newLedger(t, each(100_000)), newGate(), newGate()
	function := rig.Subscribe(t, held.before(func(w http.ResponseWriter, call rig.Call) {
		defer answered.open()
		l.sink(w, call)
	}))
	n := rig.Single(t, rig.Options{Stopped: true, Manifests: rig.Broker("grace: 0s") + rig.Trigger("once", "", function.URL, "delivery: {retry: 0}")})
	useRedis(t, n)
	n.Start()
	l.send(n, "one", 0)
	function.Await(1)
	n.Redis.Kill()
	held.open()
	<-answered.opened
	n.Redis.Restart()
	l.awaitAll()
	awaitEmpty(t, n)
}

func TestRedisComesBackEmptyUnderLoad(t *testing.T) {
	t.Parallel()
	l := newLedger(t, mixed)
	// What was caught halfway may become a dead letter, which must expire like any other.
	n := rig.Single(t, rig.Options{Store: rig.Redis, Flags: []string{"--store-limit=64MiB"}, Manifests: chain(t, l, "retention: 1s")})
	stop := l.load("one", math.MaxInt, 100, n)
	l.awaitMore(40)
	n.Redis.Kill()
	stop()
	awaitUnready(t, n)
	wantRefusal(t, n, "the store is out of reach")
	n.Redis.RestartEmpty()
	n.AwaitLog("the store is back, and empty")

	l.writeOff()
	for number := 1_000_000; number < 1_000_040; number++ {
		l.send(n, "one", number)
	}
	l.awaitAll()
	wantQuietLog(t, n, 12+strings.Count(n.Log(), "dead letter"))
	awaitEmpty(t, n)
}

func TestANodeStartsBeforeItsRedisAndWarnsOfItsSettings(t *testing.T) {
	t.Parallel()
	l := newLedger(t, mixed)
	n := rig.Single(t, rig.Options{Stopped: true, Manifests: chain(t, l)})
	useRedis(t, n, "--appendonly", "no", "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	n.Redis.Stop()
	n.Launch()
	n.AwaitLog("serving")
	wantRefusal(t, n, "the store is out of reach")
	n.Redis.Restart()
	l.send(n, "one", 1)
	l.awaitAll()
	n.AwaitLog("Redis may evict")
	n.AwaitLog("Redis does not persist")
}

func TestANodeOnRedisWithPasswordAndTLS(t *testing.T) {
	t.Parallel()
	const password = "hunter2"
	cert, key := redistest.Certificate(t)
	server, l := redistest.StartTLS(t, cert, key, "--requirepass", password, "--appendfsync", "no"), newLedger(t, mixed)
	n := rig.Single(t, rig.Options{Stopped: true, Manifests: chain(t, l)})
	n.Store = fmt.Sprintf("rediss://:%s@%s?ca=%s&cert=%[3]s&key=%s", password, server.Addr(), cert, key)
	n.Start()
	stop := l.load("one", math.MaxInt, 100, n)
	l.awaitMore(40)
	server.Kill()
	awaitUnready(t, n)
	refusal := n.Post("one", nil)
	server.Restart()
	l.awaitMore(140)
	stop()
	l.awaitAll()
	if strings.Contains(n.Log()+string(refusal.Body), password) {
		t.Error("the node gave away the password")
	}
}

// deployment starts a Redis that can fail over, and returns the master that has a node's keys.
type deployment func(*testing.T, *rig.Node) (url string, master, replica *redistest.Server)

var deployments = map[string]deployment{
	"sentinel": func(t *testing.T, _ *rig.Node) (string, *redistest.Server, *redistest.Server) {
		master, replica, sentinel := redistest.StartSentinel(t, "hunter2")
		return "redis+sentinel://" + sentinel.Addr() + "/" + redistest.MasterName + "?sentinel-password=hunter2", master, replica
	},
	"cluster": func(t *testing.T, n *rig.Node) (string, *redistest.Server, *redistest.Server) {
		masters, replicas := redistest.StartCluster(t, true)
		shard := masters[0].Do("cluster", "keyslot", redisKey(n, "meta")).(int64) * int64(len(masters)) / 16384
		return "redis+cluster://" + redistest.Addrs(masters), masters[shard], replicas[shard]
	},
}

// The master goes on for a while without its replica, so the failover is sure to lose accepted events.
func TestReplicatedEventsSurviveAFailoverThatLosesWrites(t *testing.T) {
	t.Parallel()
	skipIfShort(t)
	for name, deploy := range deployments {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, held := newLedger(t, mixed), newGate()
			first, last := rig.Subscribe(t, l.relay("two")), rig.Subscribe(t, held.before(l.sink))
			c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true, Manifests: rig.Broker("grace: 0s", "retention: 1s", smallStates, replicated) +
				rig.Trigger("first", "one", first.URL, patient, "node: a") + rig.Trigger("last", "two", last.URL, patient, "node: a", "concurrency: 4")})
			a := c.Node("a")
			url, master, replica := deploy(t, a)
			a.Store = url
			startAll(c)
			// Events posted to b are handed over to a, and must be as safe there as a's own.
			stop := l.load("one", 200, math.MaxInt, c.Nodes...)
			first.Await(30)
			master.AwaitReplica(replica)
			replica.Do("config", "set", "masteruser", "nobody", "masterauth", "wrong")
			master.Do("client", "kill", "type", "replica")
			for number := 1000; number < 1020; number++ {
				l.send(c.Nodes[number/2%2], "one", number)
			}
			awaitWorkflows(t, first, 1000, 1020)
			master.FailOver(replica)

			a.AwaitLog(`msg="the store is back"`)
			held.open()
			l.awaitArrived(220)
			stop()
			l.awaitAll()
			a.Redis = replica
			awaitEmpty(t, c.Nodes...)
		})
	}
}
