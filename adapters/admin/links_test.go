package admin

import (
	"testing"

	"databelt.dev/databelt/internal/linkview"
)

func TestOfTooManyLinksThoseWithQueuesAreListed(t *testing.T) {
	links := []linkview.Link{{Peer: "a"}, {Peer: "b"}, {Peer: "c", Queue: map[string]linkview.Queued{"bulk": {Bytes: 1}}}}
	if got := busiest(links, 3); got.More != 0 || got.Links[0].Peer != "a" {
		t.Errorf("with room for all: %+v", got)
	}
	if got := busiest(links, 2); got.More != 1 || len(got.Links) != 2 || got.Links[0].Peer != "c" || got.Links[1].Peer != "a" {
		t.Errorf("with room for two: %+v", got)
	}
}
