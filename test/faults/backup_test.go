package faults

import (
	"bytes"
	"maps"
	"math"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

// runStore runs a subcommand of databelt store, and wants its exit code and a text in its output.
func runStore(t *testing.T, code int, text string, arguments ...string) {
	t.Helper()
	command := exec.Command(rig.Binary(t), append([]string{"store"}, arguments...)...)
	output, err := command.CombinedOutput()
	if command.ProcessState.ExitCode() != code || !strings.Contains(string(output), text) {
		t.Fatalf("store %q gave %v and %s, want exit code %d and %q", arguments, err, output, code, text)
	}
}

// keptWork is one of each kind of work that a store keeps: a backlog, a dead letter, a named state and half a join.
type keptWork struct {
	backlog   *ledger
	held      *gate
	joined    *ledger
	manifests string
}

func newKeptWork(t *testing.T) *keptWork {
	w := &keptWork{backlog: newLedger(t, mixed), held: newGate(), joined: newLedger(t, each(0))}
	join := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
		defer w.joined.arrive(0)
		parts, err := call.Group()
		if err != nil || !bytes.Equal(parts["early"].Data, rig.Payload(1, 100_000)) || !bytes.Equal(parts["model"].Data, rig.Payload(2, 600_000)) {
			t.Errorf("the join has %d parts (error %v), and lacks its early part or the named state", len(parts), err)
		}
	})
	w.manifests = rig.Trigger("backlog", "held", rig.Subscribe(t, w.held.before(w.backlog.sink)).URL, patient, "concurrency: 1") +
		rig.Trigger("refusing", "refused", rig.Subscribe(t, answering(http.StatusBadRequest)).URL, "delivery: {retry: 0}") +
		rig.Trigger("both", "", join.URL, "join: early,late", "needs: model", patient)
	return w
}

func (w *keptWork) give(t *testing.T, n *rig.Node) {
	for number := range 40 {
		w.backlog.send(n, "held", number)
	}
	n.Send("refused", rig.Payload(3, 100_000))
	n.Send("early", rig.Payload(1, 100_000), "workflowid=joined")
	n.Send("published", rig.Payload(2, 600_000), "statename=model")
	awaitDeadLetters(t, n, 1)
}

func (w *keptWork) wantDoneBy(t *testing.T, n *rig.Node) {
	w.held.open()
	w.backlog.awaitAll()
	awaitDeadLetters(t, n, 1)
	n.Send("late", nil, "workflowid=joined")
	w.joined.awaitArrived(1)
	n.Send("published", []byte("a later version"), "statename=model")
}

func restoreUnderLoad(t *testing.T, from rig.StoreKind, move func(*rig.Node)) {
	work, flowing := newKeptWork(t), newLedger(t, mixed)
	n := rig.Single(t, rig.Options{Nodes: []string{"a"}, Store: from, Manifests: chain(t, flowing, "states: model=a") + work.manifests})
	work.give(t, n)
	stop := flowing.load("one", math.MaxInt, 200, n)
	flowing.awaitMore(40)
	flowing.mu.Lock()
	before := maps.Clone(flowing.accepted)
	flowing.mu.Unlock()

	file := filepath.Join(t.TempDir(), "a.backup")
	runStore(t, 1, "the secret is missing or wrong", "backup", file, "--admin", n.AdminURL, "--secret", "another")
	runStore(t, 0, "Backed up node a", "backup", file, "--admin", n.AdminURL, "--secret", rig.Secret)
	n.Kill()
	stop()
	flowing.mu.Lock()
	flowing.accepted = before
	flowing.mu.Unlock()

	runStore(t, 2, "the store is not empty", "restore", file, n.Store)
	move(n)
	runStore(t, 0, "Restored node a", "restore", file, n.Store)
	n.Start()
	flowing.awaitAll()
	work.wantDoneBy(t, n)
}

func TestABusyFolderIsRestoredIntoRedis(t *testing.T) {
	t.Parallel()
	restoreUnderLoad(t, rig.Folder, func(n *rig.Node) { useRedis(t, n) })
}

func TestABusyRedisIsRestoredIntoAFolder(t *testing.T) {
	t.Parallel()
	restoreUnderLoad(t, rig.Redis, func(n *rig.Node) { n.Store, n.Redis = filepath.Join(t.TempDir(), "store"), nil })
}

// These are the steps of docs/redis.md.
func TestWorkUnderAnOldNameIsReportedAndTakenOver(t *testing.T) {
	t.Parallel()
	const warning = "holds the work of a node that is not running"
	for name, prepare := range map[string]func(*testing.T, *rig.Node){
		"old": func(*testing.T, *rig.Node) {},
		"new": func(t *testing.T, n *rig.Node) {
			file := filepath.Join(t.TempDir(), "old.backup")
			runStore(t, 2, `--node can be one of ["new" "old"]`, "backup", file, "--store", n.Store)
			runStore(t, 0, "Backed up node old", "backup", file, "--store", n.Store, "--node", "old")
			runStore(t, 0, "Restored node old", "restore", file, n.Store, "--node", "new")
		},
	} {
		t.Run("under the "+name+" name", func(t *testing.T) {
			t.Parallel()
			work := newKeptWork(t)
			c := rig.Start(t, rig.Options{Stopped: true})
			n := c.Nodes[0]
			startAs := func(name string) {
				c.Write(rig.Broker("states: model="+name) + work.manifests +
					"---\n{apiVersion: databelt.dev/v1alpha1, kind: Topology, metadata: {name: t}, spec: {nodes: [{name: " + name + ", address: '" + n.URL + "'}]}}\n")
				n.Flags = []string{"--node", name}
				n.Start()
			}
			useRedis(t, n)
			startAs("old")
			work.give(t, n)
			runStore(t, 1, "this node has no --secret", "backup", filepath.Join(t.TempDir(), "refused"), "--admin", n.AdminURL)
			n.Kill()
			startAs("new")
			n.AwaitLog(warning)
			n.AwaitLog("owner=old waiting=40 deadLetters=1 joins=1 namedStates=1")
			n.Stop()
			prepare(t, n)
			startAs(name)
			work.wantDoneBy(t, n)
		})
	}
}
