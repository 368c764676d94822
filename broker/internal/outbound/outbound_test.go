package outbound

import (
	"context"
	"errors"
	"hash/maphash"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/memstore"
)

// byInitial puts nodes b1 and b2 behind neighbour b.
func byInitial(node string) string { return node[:1] }

func newCounter(t *testing.T, ops ...queue.Op) *Counter {
	c := &Counter{Self: "a", Queue: memstore.New().Open().Queue(), Router: &routing.Router{Self: "a"}}
	document := &routes.Document{Brokers: []routes.Broker{{Namespace: "ns", Name: "b"}}}
	for _, class := range []peering.Class{peering.Bulk, peering.Normal, peering.Urgent} {
		document.Triggers = append(document.Triggers, parttest.Trigger(class.String(), func(t *routes.Trigger) { t.Options.Priority = class }))
	}
	parttest.Must(t, c.Router.Apply(document))
	parttest.Must(t, c.Queue.Commit(t.Context(), ops, false))
	return c
}

func entry(lane string, d record.Delivery) queue.Op {
	return queue.Op{Verb: queue.Append, In: strings.Replace(lane, ":", ":ns/", 1), Value: d.Encode()}
}

func TestQueuesAreCountedByNeighbourAndClass(t *testing.T) {
	image := &record.Ref{ID: "image", Size: 1000}
	c := newCounter(t,
		entry("send:bulk", record.Delivery{Target: "b1", State: image}),
		entry("send:urgent", record.Delivery{Target: "b2", State: image}),
		entry("send:bulk", record.Delivery{Target: "c", State: image}),
		entry("send:normal", record.Delivery{Target: "c", Data: []byte("123"), Attributes: event.Attributes{event.Text("id", "45")}}),
		queue.Op{Verb: queue.Append, In: "send:ns/normal", Value: []byte("damaged")},
		entry("send:deleted", record.Delivery{Target: "d", State: image, Parts: []*record.Delivery{{Data: []byte("1")}}}),
		entry("send:normal", record.Delivery{Target: "a", State: &record.Ref{ID: "held elsewhere", Node: "e", Size: 5}}),
		entry("send:normal", record.Delivery{Target: "a"}),
		entry("call:normal", record.Delivery{Target: "c", Data: []byte("not sent")}),
	)
	got, err := c.Outbound(t.Context(), byInitial)
	want := dataplane.Queues{
		"b": {peering.Urgent: {Events: 1, Bytes: 1000}, peering.Bulk: {Events: 1}},
		"c": {peering.Bulk: {Events: 1, Bytes: 1000}, peering.Normal: {Events: 1, Bytes: 7}},
		"d": {peering.Normal: {Events: 2, Bytes: 1001}},
		"e": {peering.Normal: {Events: 1, Bytes: 5}},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v\nwant %v", got, err, want)
	}
}

func TestACountOfAGrowingLaneEnds(t *testing.T) {
	const events = 3*page + 1
	one := entry("send:normal", record.Delivery{Target: "b"})
	var ops []queue.Op
	for range events {
		ops = append(ops, one)
	}
	c := newCounter(t, ops...)
	got, err := c.Outbound(t.Context(), func(node string) string {
		parttest.Must(t, c.Queue.Commit(t.Context(), []queue.Op{one}, false))
		return node
	})
	if counted := got["b"][peering.Normal].Events; err != nil || counted != events {
		t.Errorf("counted %d of %d: %v", counted, events, err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := c.Outbound(ctx, func(node string) string { cancel(); return node }); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled count gave %v", err)
	}
}

func TestTheStatesRememberedAreBounded(t *testing.T) {
	count := tally{seed: maphash.MakeSeed(), states: map[uint64]struct{}{}}
	for i := range maxStates + 10 {
		if !count.isNew("b", strconv.Itoa(i)) {
			t.Fatalf("state %d was left out", i)
		}
	}
	if len(count.states) != maxStates || count.isNew("b", "0") {
		t.Errorf("%d states are remembered, or the first is not", len(count.states))
	}
}
