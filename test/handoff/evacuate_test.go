package handoff

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// slowReads is a store whose reads last long enough to overlap, and which counts how many do.
type slowReads struct {
	state.Store
	mu        sync.Mutex
	now, most int
}

func (s *slowReads) Read(ctx context.Context, id string, offset, length int64, w io.Writer) error {
	s.add(1)
	time.Sleep(20 * time.Millisecond)
	s.add(-1)
	return s.Store.Read(ctx, id, offset, length, w)
}

// add returns the most reads that there have been at once.
func (s *slowReads) add(reads int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.now += reads
	s.most = max(s.most, s.now)
	return s.most
}

func TestThousandsOfStatesLeaveTheirHolderAFewAtATime(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const states, size, mostAtOnce = 2000, 100, 16
		closes, closed := rig.Epoch.Add(45*time.Second), make(chan struct{})
		subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			if call.Attribute("type") == "blocker" {
				hold(call, closed)
				return
			}
			number, _ := strconv.ParseUint(call.Attribute("id"), 10, 64)
			if data, err := call.Data(); err != nil || !bytes.Equal(data, rig.Payload(number, size)) {
				t.Errorf("event %d came with %d bytes: %v", number, len(data), err)
			}
		})
		var reads slowReads
		c := rig.Start(t, rig.Options{
			Nodes:     []string{"holder type: cloud", "sat"},
			Links:     []string{"from: holder, to: sat, latency: 5ms, bandwidth: 80Mbps, windows: [{closes: " + closes.Format(time.RFC3339) + "}]"},
			Configure: wrapStoreOf("holder", func(s *wrappedStore) { reads.Store, s.states = s.states, &reads }),
			Manifests: rig.Broker("threshold: 10B") + rig.Trigger("t", "", subscriber.URL, "node: sat", "policy: central", "concurrency: 1"),
		})
		holder, sat := c.Node("holder"), c.Node("sat")
		// While the one call is under way, no delivery fetches its own state.
		holder.Send("blocker", nil)
		subscriber.Await(1)
		for number := range uint64(states) {
			holder.Send("e", rig.Payload(number, size), fmt.Sprint("id=", number))
		}
		sat.AwaitNotes(activity.Received, states+1)
		if early := len(sat.Contents().States); early > 0 {
			t.Fatalf("%d states left before the link was about to close", early)
		}

		rig.Sleep(time.Until(closes))
		holder.SetLinks(memnet.Condition{Cut: true})
		if most := reads.add(0); most > mostAtOnce {
			t.Errorf("%d states were fetched at once, want at most %d", most, mostAtOnce)
		}
		close(closed)
		subscriber.Await(states + 1)
		sat.AwaitNotes(activity.Finished, states+1)
	})
}
