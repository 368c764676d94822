package node

import (
	"errors"
	"log/slog"
	"testing"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

type watchedPlane struct {
	dataplane.Node
	apply func() error
}

func (p watchedPlane) Apply(*routes.Document) error { return p.apply() }

func TestTheDataPlaneHasItsPeersWhenItGetsRoutes(t *testing.T) {
	n, err := Start(Settings{
		Name: "a", Listen: "127.0.0.1:0", Secrets: []string{"a secret that is long enough"}, Store: t.TempDir(), Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	refusal := errors.New("refused")
	n.Node = watchedPlane{n.Node, func() error {
		if !n.transport.Up("b") {
			t.Error("an event that needs node b would be refused")
		}
		return refusal
	}}
	// The other node is given this one's address, so that nothing else is dialled.
	err = n.Apply(&routes.Document{Topology: placement.Topology{Nodes: []placement.Node{{Name: "a", Address: n.URL}, {Name: "b", Address: n.URL + "/b"}}}})
	if !errors.Is(err, refusal) || n.transport.Up("b") {
		t.Errorf("after %v, node b is a peer: %t", err, n.transport.Up("b"))
	}
}
