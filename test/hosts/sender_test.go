//go:build linux

package hosts

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// sent is an event that a node has accepted.
type sent struct {
	id, digest string
	// at is when the sender began to write it.
	at time.Time
}

var lastSeed atomic.Uint64

// payload returns incompressible bytes that no other payload has, so that no cache can help.
func payload(size int) []byte { return rig.Payload(lastSeed.Add(1), size) }

// send posts an event on the node's loopback. Attributes are as for rig.Event.
func (n *node) send(eventType string, data []byte, attributes ...string) sent {
	n.tb.Helper()
	header := rig.Event(eventType, attributes...)
	event := sent{id: header.Get("Ce-Id"), digest: rig.Digest(data), at: time.Now()}
	// A node answers 503 for a named state until it has reached that state's home.
	testenv.Eventually(n.tb, func() error {
		status, answer := upload(n.tb, n.Host, http.MethodPost, "http://"+loopback+"/default/default", header, data)
		if status == http.StatusAccepted {
			return nil
		}
		err := fmt.Errorf("posting %s to %s: %d %s", eventType, n.Name, status, answer)
		if status != http.StatusServiceUnavailable {
			n.tb.Fatal(err)
		}
		return err
	})
	return event
}
