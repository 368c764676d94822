//go:build linux

package hosts

import (
	"fmt"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

// line is three nodes of which a and c have no route to each other.
type line struct {
	a, b, c  *node
	ab, bc   *netns.Link
	atA, atC *subscriber
}

func newLine(tb testing.TB, first, second netns.Shape) *line {
	tb.Helper()
	network := netns.New(tb)
	l := &line{a: newNode(tb, network, "a"), b: newNode(tb, network, "b"), c: newNode(tb, network, "c")}
	l.ab, l.bc = network.Link(l.a.Host, l.b.Host, first), network.Link(l.b.Host, l.c.Host, second)
	l.atA, l.atC = l.a.subscribe(), l.c.subscribe()
	return l
}

func (l *line) start(tb testing.TB) {
	tb.Helper()
	start(tb, rig.Broker()+trigger("to-a", l.atA)+trigger("to-c", l.atC), declare(l.ab, l.bc), l.a, l.b, l.c)
}

func TestARelayJoinsNodesThatCannotDialEachOther(t *testing.T) {
	t.Parallel()
	l := newLine(t, ordinary, ordinary)
	l.start(t)
	handOffBothSizes(l.a, "to-c", l.atC)
	handOffBothSizes(l.c, "to-a", l.atA)
}

func TestARelayCarriesEventsBetweenLinksThatAreUpInTurns(t *testing.T) {
	t.Parallel()
	l := newLine(t, ordinary, ordinary)
	l.bc.Silence()
	l.start(t)
	events := []sent{l.a.send("to-c", payload(small)), l.a.send("to-c", payload(large))}
	testenv.Eventually(t, func() error {
		waiting, stored := l.a.metric("databelt_backlog"), l.b.metric("databelt_store_used_bytes")
		if waiting > 0 || stored < large {
			return fmt.Errorf("b has not taken the events over: it stores %.0f bytes, and a has %.0f deliveries waiting", stored, waiting)
		}
		return nil
	})

	l.ab.Silence()
	l.bc.Restore()
	for _, event := range events {
		l.atC.receive(event)
	}
}
