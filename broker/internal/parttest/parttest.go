// Package parttest gives the tests of a part the parts below it, on a store in
// memory and with peers that are plain function calls. Use it on the fake clock.
package parttest

import (
	"bytes"
	"context"
	"log/slog"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

// Node is the lower parts of a node. Its lanes run no jobs, so tests can look at them.
type Node struct {
	Name       string
	Disk       *memstore.Store
	Peers      peering.Network
	Ops        *rpc.Mux
	Background *group.Group
	Report     *report.Reporter
	Lanes      *lane.Set
	Router     *routing.Router
	Ledger     *ledger.Ledger
	Payloads   *payload.Store
	Space      *space.Manager
	Transfers  *transfer.Manager
	Placer     *placer.Placer
	// Down makes the node unreachable.
	Down atomic.Bool

	t *testing.T
}

// Trigger returns Trigger ns/name of Broker ns/b, for all events.
func Trigger(name string, change func(*routes.Trigger)) routes.Trigger {
	trigger := routes.Trigger{
		Namespace: "ns", Name: name, Broker: "b", Subscriber: routes.Destination{URL: "http://function.test"},
		Delivery: routes.DefaultDelivery(), Options: routes.DefaultOptions(),
	}
	if change != nil {
		change(&trigger)
	}
	return trigger
}

// Start starts nodes a and b with some Triggers. The named state s has its home on b.
func Start(t *testing.T, triggers ...routes.Trigger) (a, b *Node) {
	document := &routes.Document{
		Version: "1", Triggers: triggers,
		Brokers:  []routes.Broker{{Namespace: "ns", Name: "b", Homes: map[string]string{"s": "b"}}},
		Topology: placement.Topology{Nodes: []placement.Node{{Name: "a", Address: "http://a.test"}, {Name: "b", Address: "http://b.test"}}},
	}
	model, err := placement.Prepare(document.Topology)
	Must(t, err)
	nodes := map[string]*Node{}
	for _, name := range []string{"a", "b"} {
		nodes[name] = start(t, name, peers{name, nodes}, model.At(time.Now()))
		Must(t, nodes[name].Router.Apply(document))
	}
	return nodes["a"], nodes["b"]
}

func start(t *testing.T, name string, p peers, snapshot *placement.Snapshot) *Node {
	n := &Node{t: t, Name: name, Disk: memstore.New(), Peers: p, Ops: new(rpc.Mux), Background: group.New(t.Context()), Router: &routing.Router{Self: name}}
	t.Cleanup(n.Background.Close)
	backend := n.Disk.Open()
	n.Report = &report.Reporter{Node: name, Log: slog.New(slog.DiscardHandler), Quiet: func() bool { return false }}
	n.Lanes = &lane.Set{
		Store: backend.Queue(), Workers: n.Background,
		Limit: func(record.Stage, string) int { return 0 }, Abandoned: func(string) bool { return false },
	}
	n.Ledger = &ledger.Ledger{Store: backend, Lanes: n.Lanes, Report: n.Report, Ready: func() error { return nil }, InDoubt: func() {}}
	n.Payloads = &payload.Store{States: backend.States(), Ledger: n.Ledger, Report: n.Report}
	n.Space = &space.Manager{Ledger: n.Ledger, Payloads: n.Payloads, Router: n.Router}
	n.Transfers = &transfer.Manager{
		Self: name, Peers: p, Queues: &link.Queues{Peers: p}, Snapshot: func() *placement.Snapshot { return snapshot }, Router: n.Router, Ledger: n.Ledger, Payloads: n.Payloads, Space: n.Space, Report: n.Report,
		Background: n.Background, Carrying: func(string, int64) func() { return func() {} },
	}
	n.Placer = &placer.Placer{Self: name, Peers: p, Queues: n.Transfers.Queues, Lanes: n.Lanes, Report: n.Report, Snapshot: func() *placement.Snapshot { return snapshot }}
	transfer.OpDescribe.Serve(n.Ops, n.Transfers.Describe)
	transfer.OpStore.ServePush(n.Ops, n.Transfers.Receive)
	transfer.OpFetch.ServePull(n.Ops, n.Transfers.Supply)
	n.Ledger.Stored, n.Payloads.BeforeFree = n.Space.Stored, n.Transfers.Unshare
	n.Payloads.FreeSoon = n.Ledger.Task("free states", n.Payloads.FreeCandidates)
	n.Ledger.OnTimers(record.GraceTimers, n.Payloads.EndGrace)
	n.Ledger.Start(n.Background)
	return n
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Route returns Trigger ns/name.
func (n *Node) Route(name string) *routing.Route { return n.Router.Table().Route("ns/" + name) }

// Write stores a state, which stays pinned until unpin is called.
func (n *Node) Write(data []byte) (ref record.Ref, unpin func()) {
	ref = record.Ref{Workflow: "w", Node: n.Name, ID: record.OwnerOf("ns/b").NewID()}
	unpin = n.Payloads.Pin(ref.ID)
	writer := n.Payloads.Create(ref.ID, n.Space.ForState(ref.ID, space.Work{Class: space.Accepted}))
	defer writer.Close()
	info, err := writer.Fill(n.t.Context(), bytes.NewReader(data), nil)
	Must(n.t, err)
	ref.Size, ref.Digest = info.Size, info.Digest
	return ref, unpin
}

// Has reports whether the node has all of a state, once its background work is idle.
func (n *Node) Has(ref record.Ref) bool {
	time.Sleep(time.Second)
	here, err := n.Payloads.Has(n.t.Context(), ref)
	Must(n.t, err)
	return here
}

// Queue queues an event of workflow w, with a state that holds its type, and returns its job.
func (n *Node) Queue(s record.Stage, trigger, eventType string) lane.Job {
	ref, unpin := n.Write([]byte(eventType))
	defer unpin()
	d := &record.Delivery{
		Broker: "ns/b", Trigger: "ns/" + trigger, State: &ref, Hold: record.NewID(), Hops: record.MaxHops, Routes: "1", Started: time.Now(),
		Attributes: event.Attributes{event.Text("id", "1"), event.Text("type", eventType), event.Text(state.AttrWorkflowID, "w")},
	}
	var tx ledger.Tx
	payload.Take(&tx, d, "delivery to")
	tx.Enqueue(s, d)
	Must(n.t, n.Ledger.Commit(&tx))
	jobs := n.Jobs(s, trigger)
	return jobs[len(jobs)-1]
}

// Jobs returns what a lane holds.
func (n *Node) Jobs(s record.Stage, trigger string) (jobs []lane.Job) {
	name := s.Lane("ns/" + trigger)
	entries, err := n.Ledger.Queue.Read(n.t.Context(), name, 0, math.MaxInt32)
	Must(n.t, err)
	for _, entry := range entries {
		d, err := record.Decode(entry.Value)
		Must(n.t, err)
		jobs = append(jobs, lane.Job{Stage: s, Lane: name, Seq: entry.Seq, Delivery: d})
	}
	return jobs
}

// Fire gives fire the timers of a table that are due.
func (n *Node) Fire(table string, fire func(context.Context, []ledger.Timer) error) {
	n.t.Helper()
	timers, err := n.Ledger.Timers(n.t.Context(), table, ledger.PageSize)
	Must(n.t, err)
	Must(n.t, fire(n.t.Context(), slices.DeleteFunc(timers, func(t ledger.Timer) bool { return t.Due.After(time.Now()) })))
}
