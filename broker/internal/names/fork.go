package names

import (
	"context"

	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/record"
)

// prepareFork returns the node on the way from a name's home that fetches a large version
// for this node and others, so that it crosses no link twice. It is empty if there is none.
func (s *Service) prepareFork(ctx context.Context, b *routing.Broker, name string, ref record.Ref) string {
	// For less, the round trips would cost more than is saved.
	const smallest = 1 << 20
	home := b.HomeOf(name)
	if ref.Size < smallest || home == s.Self || len(b.Table.Hosts) < 3 || !s.Peers.Up(home) {
		return ""
	} else if here, err := s.Payloads.Has(ctx, ref); here || err != nil {
		return ""
	}
	fork := link.Fork(s.Placer.Snapshot(), home, s.Self, b.NodesThatNeed(name), ref.Size)
	if fork == "" {
		return ""
	}
	if has, _ := OpPrefetch.Call(ctx, s.Peers, fork, rowOf(b.ID, name)); !has {
		return ""
	}
	return fork
}
