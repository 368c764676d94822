package release

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// noRetry makes a dead letter of any delivery that is charged with a failure.
const noRetry = "delivery: {retry: 0}"

// small travels inside its event, and large is a state of several chunks.
var small, large = []byte("a small payload"), rig.Payload(1, 2*state.ChunkSize+1000)

func startAll(nodes ...*rig.Node) {
	for _, n := range nodes {
		n.Launch()
	}
	for _, n := range nodes {
		n.AwaitReady()
	}
}

// databelt runs a command of a node's own version against that node, and returns its JSON.
func databelt(t *testing.T, n *rig.Node, arguments ...string) []byte {
	t.Helper()
	program := n.Program
	if program == "" {
		program = rig.Binary(t)
	}
	return run(t, "", program, slices.Concat(arguments, []string{"--json", "--admin", n.AdminURL})...)
}

// listing has the fields that the tests use of the admin API's answers. It does
// not share the product's types, so that it cannot change with them.
type listing struct {
	Open   int
	States []struct {
		Node       string
		Size       int
		Stored     bool
		WaitingFor []string
	}
	DeadLetters []struct {
		ID, Node, Trigger, Event, Reason string
		Size, Attempts, Status           int
	}
	Entries     []struct{ Node, Kind, Detail string }
	Unreachable []struct{ Node, Reason string }
}

// awaitListing waits until what a node's admin API says at a path passes the check.
func awaitListing(t *testing.T, n *rig.Node, path string, check func(listing) bool) (got listing) {
	t.Helper()
	testenv.Eventually(t, func() error {
		answer := rig.Do(t, http.MethodGet, n.AdminURL+"/_api/v1/"+path, nil, nil)
		if got = (listing{}); json.Unmarshal(answer.Body, &got) != nil || answer.Status != http.StatusOK || !check(got) {
			return fmt.Errorf("%s on node %s: %d %s", path, n.Name, answer.Status, answer.Body)
		}
		return nil
	})
	return got
}

func awaitDeadLetters(t *testing.T, n *rig.Node, count int) listing {
	t.Helper()
	return awaitListing(t, n, "dead-letters", func(l listing) bool { return len(l.DeadLetters) == count && len(l.Unreachable) == 0 })
}

// awaitEntry waits until a workflow's trace has an entry of a kind from a node, with a text in its detail.
func awaitEntry(t *testing.T, n *rig.Node, workflow, kind, detail string) {
	t.Helper()
	awaitListing(t, n, "workflows/"+workflow, func(l listing) bool {
		for _, entry := range l.Entries {
			if entry.Node == n.Name && entry.Kind == kind && strings.Contains(entry.Detail, detail) {
				return true
			}
		}
		return false
	})
}

// storedBytes returns about how many bytes of states a running node's store has, whole or not, held or not.
func storedBytes(t *testing.T, n *rig.Node) (total int64) {
	t.Helper()
	if n.Redis != nil {
		prefix := "databelt:{node:" + n.Name + "}:"
		for _, id := range n.Redis.Do("smembers", prefix+"states").([]any) {
			total += max(1, n.Redis.Do("hlen", fmt.Sprint(prefix, "state:", id)).(int64)*state.ChunkSize)
		}
		return total
	}
	files, err := os.ReadDir(filepath.Join(n.Store, "states"))
	must(t, err)
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			total += max(1, info.Size())
		}
	}
	return total
}

// awaitFreed wants the states gone before the rig restarts a node to read its
// queue, because a start sweeps away whatever had leaked.
func awaitFreed(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	for _, n := range nodes {
		testenv.Eventually(t, func() error {
			if left := storedBytes(t, n); left > 0 {
				return fmt.Errorf("node %s still stores %d bytes: %s", n.Name, left, databelt(t, n, "states"))
			}
			return nil
		})
	}
	for _, n := range nodes {
		n.AwaitEmpty()
	}
}

// loseStore kills a node and empties its store.
func loseStore(t *testing.T, n *rig.Node) {
	t.Helper()
	n.Kill()
	if n.Redis != nil {
		n.Redis.RestartEmpty()
	} else {
		must(t, os.RemoveAll(n.Store))
	}
}

// delivery is a call together with what its subscriber read.
type delivery struct {
	rig.Call
	data  []byte
	parts map[string]rig.Part
}

// reader is a subscriber that reads all of a call before it answers, since the states may be freed at once after that.
type reader struct {
	URL  string
	t    *testing.T
	read chan delivery
}

// newReader starts a reader. While refuse, which may be nil, answers a call itself, that call is not read.
func newReader(t *testing.T, refuse func(http.ResponseWriter, rig.Call) bool) *reader {
	r := &reader{t: t, read: make(chan delivery, 100)}
	r.URL = rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		if refuse != nil && refuse(w, call) {
			return
		}
		got := delivery{Call: call}
		var err error
		if got.data, err = call.Data(); err == nil && call.Attribute("fusionref") != "" {
			got.parts, err = call.Group()
		}
		if err != nil {
			t.Errorf("reading event %s: %v", call.Attribute("id"), err)
		}
		r.read <- got
	}).URL
	return r
}

func (r *reader) next() (got delivery) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		select {
		case got = <-r.read:
			return nil
		default:
			return fmt.Errorf("the subscriber at %s has had no call", r.URL)
		}
	})
	return got
}

// want waits for one delivery for each event id, in any order, and checks its data.
func (r *reader) want(payloads map[string][]byte) {
	r.t.Helper()
	for seen := (facts{}); len(seen) < len(payloads); {
		got := r.next()
		id := got.Attribute("id")
		if want, sent := payloads[id]; !sent || seen[id] || !bytes.Equal(got.data, want) {
			r.t.Fatalf("event %s came with %d bytes, want %d; seen before: %t", id, len(got.data), len(want), seen[id])
		}
		seen.add(id)
	}
}

// wantParts waits for a delivery and checks the parts of its grouped read. A nil part must be absent.
func (r *reader) wantParts(want map[string][]byte) map[string]rig.Part {
	r.t.Helper()
	parts := r.next().parts
	for name, data := range want {
		if part, present := parts[name]; present != (data != nil) || !bytes.Equal(part.Data, data) {
			r.t.Fatalf("part %s has %d bytes, want %d", name, len(part.Data), len(data))
		}
	}
	return parts
}

// hangUntil leaves each call unanswered until its node hangs up, unless open is closed first.
func hangUntil(open <-chan struct{}) func(http.ResponseWriter, rig.Call) bool {
	return func(_ http.ResponseWriter, call rig.Call) bool {
		select {
		case <-open:
			return false
		case <-call.Ended:
			return true
		}
	}
}
