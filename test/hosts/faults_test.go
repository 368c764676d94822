//go:build linux

package hosts

import (
	"errors"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

// silenceFirstToCarry silences the first of the links to carry size bytes from a node; wait returns that link.
// The packet that makes up the size does so itself, so the cut falls at the same place on a busy machine.
func silenceFirstToCarry(t *testing.T, size int, from *node, links ...*netns.Link) (wait func() *netns.Link) {
	var once sync.Once
	silenced := make(chan *netns.Link, 1)
	for _, link := range links {
		link.Watch(func([]byte) {
			if link.BytesFrom(from.Host) >= size {
				once.Do(func() {
					link.Silence()
					silenced <- link
				})
			}
		})
	}
	return func() *netns.Link {
		t.Helper()
		testenv.Eventually(t, func() error {
			if len(silenced) == 0 {
				return errors.New("no link has carried enough to be silenced")
			}
			return nil
		})
		return <-silenced
	}
}

func TestATransferGoesOnAfterALongSilence(t *testing.T) {
	t.Parallel()
	const (
		size, beforeTheCut = 12 * MB, 9 * MB
		// Nodes give a connection up after 15 s.
		silence = 20 * time.Second
	)
	a, b, link := pair(t, netns.New(t), ordinary)
	s := b.subscribe()
	start(t, rig.Broker()+trigger("photo", s), declare(link), a, b)
	awaitCut := silenceFirstToCarry(t, beforeTheCut, a, link)
	event := a.send("photo", payload(size))
	awaitCut()
	defer time.AfterFunc(silence, link.Restore).Stop()

	s.receive(event)
	// Headers add 4%, and starting over would add 75%.
	if carried := link.BytesFrom(a.Host); carried > size*5/4 {
		t.Errorf("the link carried %d bytes for a payload of %d", carried, size)
	}
}

func TestEitherOfTwoLinksMayFail(t *testing.T) {
	t.Parallel()
	network := netns.New(t)
	a, b, first := pair(t, network, ordinary)
	second := network.Link(a.Host, b.Host, ordinary)
	s := b.subscribe()
	start(t, rig.Broker()+trigger("photo", s), declareWithAddresses(first, second), a, b)

	awaitCut := silenceFirstToCarry(t, 1*MB, a, first, second)
	event := a.send("photo", payload(6*MB))
	failed := awaitCut()
	s.receive(event)

	first.Silence()
	second.Silence()
	failed.Restore()
	handOffBothSizes(a, "photo", s)
}

func TestEventsCrossALossyLinkWhole(t *testing.T) {
	t.Parallel()
	lossy := ordinary
	lossy.Loss = 0.03
	a, b, link := pair(t, netns.New(t), lossy)
	s := b.subscribe()
	start(t, rig.Broker()+trigger("photo", s), declare(link), a, b)
	events := []sent{a.send("photo", payload(large))}
	for range 50 {
		events = append(events, a.send("photo", payload(small)))
	}
	for _, event := range events {
		s.receive(event)
	}
	if calls := len(s.received()); calls != len(events) {
		t.Errorf("%d events made %d calls", len(events), calls)
	}
	if link.Lost() == 0 {
		t.Error("the link lost nothing")
	}
}
