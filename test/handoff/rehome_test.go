package handoff

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// countedWalks is a store that counts the visits of all its states.
type countedWalks struct {
	state.Store
	count *atomic.Int64
}

func (s countedWalks) Walk(ctx context.Context, visit func(state.Info) error) error {
	s.count.Add(1)
	return s.Store.Walk(ctx, visit)
}

// countedScans is a store that counts the scans of one table.
type countedScans struct {
	queue.Store
	table string
	count *atomic.Int64
}

func (s countedScans) Scan(ctx context.Context, table, prefix, after string, limit int) ([]queue.Row, error) {
	if table == s.table {
		s.count.Add(1)
	}
	return s.Store.Scan(ctx, table, prefix, after, limit)
}

func TestANameThatWaitsForItsNewHomeCausesNoSweeps(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber, payload := rig.Subscribe(t, nil), rig.Payload(66, 200_000)
		manifests := func(home string) string {
			return rig.Broker("states: s="+home, "grace: 0s") + rig.Trigger("t", "read", subscriber.URL, "needs: s", "grace: 5m")
		}
		var walks, joins, deadLetters atomic.Int64
		c := rig.Start(t, rig.Options{Nodes: []string{"old", "new"}, Manifests: manifests("old"),
			Configure: wrapStoreOf("old", func(s *wrappedStore) {
				s.states = countedWalks{s.states, &walks}
				s.rows = countedScans{countedScans{s.rows, "joins", &joins}, "dead-letters", &deadLetters}
			})})
		c.Node("old").Send("publish", payload, "statename=s")
		c.Node("new").Kill()
		c.Reload(manifests("new"))

		// The change of routes may cause a sweep, and so may the clock, every ten minutes.
		rig.Sleep(10 * time.Second)
		sweeps := map[string]*atomic.Int64{"states": &walks, "joins": &joins, "dead letters": &deadLetters}
		for _, count := range sweeps {
			count.Store(0)
		}
		rig.Sleep(9 * time.Minute)
		for what, count := range sweeps {
			if count.Load() > 1 {
				t.Errorf("the %s were swept %d times in nine minutes", what, count.Load())
			}
		}

		// This is well away from a regular sweep, so that cannot be what moves the name.
		rig.Sleep(2 * time.Minute)
		c.Node("new").Start()
		c.Node("old").AwaitEmpty()
		c.Node("old").Kill()
		if got := groupOf(t, c.Node("new"), subscriber, "read")["s"].Data; !bytes.Equal(got, payload) {
			t.Errorf("the new home has %d of %d bytes", len(got), len(payload))
		}
	})
}
