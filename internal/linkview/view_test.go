package linkview

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// world is node a's data plane and transport. All that waits is of the normal class.
type world struct {
	dataplane.Node
	topology placement.Topology
	statuses []peering.LinkStatus
	hops     map[string]string
	waiting  map[string]dataplane.Queued
	takes    time.Duration
	fault    error
	counts   atomic.Int64
}

func (w *world) Routes() *routes.Document    { return &routes.Document{Topology: w.topology} }
func (w *world) Links() []peering.LinkStatus { return w.statuses }
func (w *world) NextHop(node string) string  { return w.hops[node] }

func (w *world) Outbound(ctx context.Context, nextHop func(string) string) (dataplane.Queues, error) {
	w.counts.Add(1)
	queues := dataplane.Queues{}
	for target, queued := range w.waiting {
		queues[nextHop(target)] = map[peering.Class]dataplane.Queued{peering.Normal: queued}
	}
	select {
	case <-time.After(w.takes):
		return queues, w.fault
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// view adds nodes a, b and c, and a relay.
func (w *world) view(t *testing.T, links ...placement.Link) *View {
	w.topology.Links = links
	w.topology.Nodes = append(w.topology.Nodes, placement.Node{Name: "a", Address: "http://a"}, placement.Node{Name: "b", Address: "http://b"},
		placement.Node{Name: "c", DialOut: true}, placement.Node{Name: "relay"})
	model, err := placement.Prepare(w.topology)
	if err != nil {
		t.Fatal(err)
	}
	v := New(Config{Self: "a", Node: w, Links: w, Snapshot: func() *placement.Snapshot { return model.At(time.Now()) }})
	t.Cleanup(v.Close)
	return v
}

// at counts from the start of the fake clock.
func at(seconds int) time.Time { return time.Date(2000, 1, 1, 0, 0, seconds, 0, time.UTC) }

func always(from, to string) placement.Link {
	return placement.Link{From: from, To: to, Bandwidth: 1e6}
}

func during(from, to string, opens, closes int) placement.Link {
	return placement.Link{From: from, To: to, Bandwidth: 1e6, Opens: at(opens), Closes: at(closes)}
}

func TestLinks(t *testing.T) {
	type queue = map[string]Queued
	// A megabyte takes 8 s on every link.
	megabyte, own := dataplane.Queued{Events: 2, Bytes: 1e6}, queue{"normal": {Events: 2, Bytes: 1e6}}
	upToB := peering.LinkStatus{Peer: "b", Address: "http://b", Up: true, Since: at(-9)}
	failedToB := peering.LinkStatus{Peer: "b", Address: "http://b", Since: at(-9), Error: "refused"}
	radio, inbound := always("b", "a"), always("b", "a")
	radio.FromAddress, inbound.OneWay = "http://radio", true
	for name, c := range map[string]struct {
		links    []placement.Link
		statuses []peering.LinkStatus
		// The megabyte waits for target, whose next hop is hop.
		target, hop string
		want        []Link
	}{
		"up, with traffic for a node beyond it and from others": {
			[]placement.Link{always("a", "b"), always("b", "c")},
			[]peering.LinkStatus{{
				Peer: "b", Address: "http://b", Up: true, Since: at(-9), Protocol: 2, Measured: 2e6, RoundTrip: time.Second,
				Relayed: map[peering.Class]int64{peering.Normal: 5e5, peering.Bulk: 5e5, peering.Urgent: 0},
			}}, "c", "b",
			[]Link{{
				Peer: "b", Address: "http://b", State: Up, Since: at(-9), Protocol: 2, Declared: 1e6, Measured: 2e6, RoundTripSeconds: 1,
				Queue: queue{"normal": {2, 15e5, 5e5}, "bulk": {0, 5e5, 5e5}}, Through: at(8),
			}},
		},
		"closing before the queue is through": {
			[]placement.Link{during("a", "b", -9, 5), during("a", "b", 200, 2000)}, []peering.LinkStatus{upToB}, "b", "b",
			[]Link{{Peer: "b", Address: "http://b", State: Up, Since: at(-9), Declared: 1e6, Queue: own, Closes: at(5), NextContact: Contact{at(200), at(2000)}, Through: at(203)}},
		},
		"no route now, and the forecast leads through b": {
			[]placement.Link{during("a", "b", 60, 90), during("b", "c", 600, 900)}, nil, "c", "",
			[]Link{{Peer: "b", Address: "http://b", State: Down, Declared: 1e6, Queue: own, NextContact: Contact{at(60), at(90)}, Through: at(68)}},
		},
		"a peer beyond a relay": {
			[]placement.Link{during("a", "relay", 60, 90), during("relay", "c", 70, 900)}, nil, "c", "",
			[]Link{{Peer: "c", State: Down, Queue: own, NextContact: Contact{Opens: at(70)}}},
		},
		"answering before its contact": {
			[]placement.Link{during("a", "b", 60, 90)}, []peering.LinkStatus{upToB}, "b", "",
			[]Link{{Peer: "b", Address: "http://b", State: Up, Since: at(-9), Declared: 1e6, Queue: own, NextContact: Contact{at(60), at(90)}, Through: at(68)}},
		},
		"answering after its last contact": {
			[]placement.Link{during("a", "b", -90, -60)}, []peering.LinkStatus{{Peer: "b", Up: true, Measured: 1e6}}, "b", "",
			[]Link{{Peer: "b", State: Up, Measured: 1e6, Queue: own}},
		},
		"no route ever": {[]placement.Link{inbound}, nil, "c", "", []Link{{Peer: "c", State: Untried, Queue: own}}},
		"failed": {
			[]placement.Link{always("a", "b")}, []peering.LinkStatus{failedToB}, "b", "b",
			[]Link{{Peer: "b", Address: "http://b", State: Down, Since: at(-9), Error: "refused", Declared: 1e6, Queue: own}},
		},
		"two links, of which the one that is up has the queue": {
			[]placement.Link{always("a", "b"), radio}, []peering.LinkStatus{failedToB, {Peer: "b", Address: "http://radio", Up: true}}, "b", "b",
			[]Link{
				{Peer: "b", Address: "http://radio", State: Up, Declared: 1e6, Queue: own, Through: at(8)},
				{Peer: "b", Address: "http://b", State: Down, Since: at(-9), Error: "refused", Declared: 1e6, Queue: queue{}},
			},
		},
		"no links declared": {
			nil, []peering.LinkStatus{{Peer: "b", Up: true, Measured: 4e6}, {Peer: "c"}}, "b", "b",
			[]Link{{Peer: "b", State: Up, Measured: 4e6, Queue: own, Through: at(2)}, {Peer: "c", State: Untried, Queue: queue{}}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := &world{statuses: c.statuses, hops: map[string]string{c.target: c.hop}, waiting: map[string]dataplane.Queued{c.target: megabyte}}
				for i := range c.want {
					c.want[i].Counted = at(0)
				}
				if got := w.view(t, c.links...).Links(t.Context()); !reflect.DeepEqual(got, c.want) {
					t.Errorf("got  %+v\nwant %+v", got, c.want)
				}
			})
		})
	}
}

func TestALargeBacklogIsCountedOnceForManyLooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{takes: 3 * time.Second, waiting: map[string]dataplane.Queued{"b": {Events: 200_000}}}
		v := w.view(t, always("a", "b"))
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if links := v.Links(impatient); len(links) != 0 || !time.Now().Equal(at(1)) {
			t.Errorf("at %v, before any count: %+v", time.Now(), links)
		}
		var looks sync.WaitGroup
		for i := range 29 {
			looks.Go(func() {
				<-time.After(time.Duration(i) * time.Second)
				if link := v.Links(t.Context())[0]; link.Queue["normal"].Events != 200_000 || link.Counted != at(0) {
					t.Errorf("look %d: %+v", i, link)
				}
			})
		}
		if looks.Wait(); w.counts.Load() != 1 {
			t.Errorf("%d counts in 29 s", w.counts.Load())
		}

		<-time.After(time.Second)
		if link := v.Links(impatient)[0]; link.Counted != at(0) {
			t.Errorf("the last count does not stand during the next: %+v", link)
		}
		if v.Close(); w.counts.Load() != 2 || !time.Now().Equal(at(30)) {
			t.Errorf("%d counts, and closed at %v", w.counts.Load(), time.Now())
		}
	})
}

func TestASmallBacklogIsCountedAtEachLook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{takes: time.Second}
		v := w.view(t, always("a", "b"))
		first := v.forecastAfterLook(t)
		w.waiting = map[string]dataplane.Queued{"b": {Events: 1, Bytes: 1}}
		if link := v.Links(t.Context())[0]; link.Bytes() != 1 || v.forecastAfterLook(t) != first {
			t.Errorf("the count is old, or the forecast was made again: %+v", link)
		}
		if <-time.After(forecastLife); v.forecastAfterLook(t) == first {
			t.Error("the forecast was kept past its life")
		}
		w.fault = errors.New("the store is out of reach")
		if link := v.Links(t.Context())[0]; !link.Counted.IsZero() || link.Bytes() != 0 {
			t.Errorf("with no store: %+v", link)
		}
	})
}

func (v *View) forecastAfterLook(t *testing.T) *forecast { return v.latest(t.Context()).forecast }

func TestPassesAreWholeHoweverTheForecastIsCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{topology: placement.Topology{
			Nodes:          []placement.Node{{Name: "site", Address: "http://site", Position: &placement.Position{}}, {Name: "leo-1-1", Address: "http://sat"}},
			Constellations: []placement.Constellation{{Name: "leo", Walker: &placement.Walker{Planes: 1, PerPlane: 3, AltitudeKm: 2000}}},
		}}
		model := w.view(t).config.Snapshot().Model()
		all, err := model.Forecast("site", at(0), at(0).Add(orbitHorizon))
		var want []contact
		for _, link := range all {
			if link.From == "leo-1-1" || link.To == "leo-1-1" {
				want = append(want, contact{link.Opens.UTC(), link.Closes.UTC(), link.Bandwidth})
			}
		}
		f := newForecast(t.Context(), model, "site", orbitHorizon)
		got := f.contacts[linkID{"leo-1-1", "http://sat"}]
		for i, c := range got {
			got[i].opens, got[i].closes = c.opens.UTC(), c.closes.UTC()
		}
		if err != nil || len(want) < 2 || len(f.contacts) != 1 || !reflect.DeepEqual(got, want) {
			t.Errorf("got %v\nwant %v, %v", f.contacts, want, err)
		}
	})
}
