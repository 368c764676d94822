package adminapi

import (
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/linkview"
)

func TestLinksAsText(t *testing.T) {
	at := func(seconds int) time.Time { return time.Date(2026, 1, 1, 0, 0, seconds, 0, time.UTC) }
	type queue = map[string]linkview.Queued
	links := Links{At: at(0), Links: []Link{
		{"a", linkview.Link{
			Peer: "b", Address: "http://b", State: linkview.Up, Since: at(-90), Closes: at(30), Declared: 2e6, Measured: 1.9e6, Counted: at(-60), Through: at(610),
			NextContact: linkview.Contact{Opens: at(600), Closes: at(660)},
			Queue:       queue{"bulk": {Events: 40, Bytes: 9e6, RelayedBytes: 1e6}, "urgent": {Bytes: 500, RelayedBytes: 500}},
		}},
		{"a", linkview.Link{Peer: "b", Address: "http://radio", State: linkview.Down, Since: at(3), Error: "refused\x1b[2J", Counted: at(-60)}},
		{"b", linkview.Link{Peer: "a", State: linkview.Untried}},
		{"c", linkview.Link{Peer: "a", State: linkview.Down, Counted: at(0), NextContact: linkview.Contact{Opens: at(5)}, Queue: queue{"normal": {Events: 1, Bytes: 80}}}},
	}}
	const want = `NODE  PEER               STATE                   DECLARED  MEASURED  QUEUE                                             NEXT CONTACT    THROUGH
a     b at http://b      up for 1m30s, 30s left  2Mbps     1.9Mbps   urgent 500B relayed, bulk 40 (8MB) + 1MB relayed  in 10m, for 1m  in 10m10s
a     b at http://radio  down for 0s             -         -         empty                                             -               -
b     a                  untried                 -         -         not counted                                       -               unknown
c     a                  down                    -         -         normal 1 (80B)                                    in 5s           unknown

a counted its queues 1m ago
a to b at http://radio is down: refused\x1b[2J
b has not counted its queues: it is still counting, or its store is out of reach
`
	var text strings.Builder
	if err := links.Print(&text); err != nil || text.String() != want {
		t.Errorf("got\n%s\nwant\n%s%v", &text, want, err)
	}
}
