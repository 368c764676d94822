package rig

import "databelt.dev/databelt/internal/testkit/memnet"

// Link is the way from one node to another, on the fake clock.
type Link struct {
	network  *memnet.Network
	from, to string
}

// LinkTo returns the way to another node.
func (n *Node) LinkTo(other *Node) Link {
	n.cluster.tb.Helper()
	return Link{Network(n.cluster.tb), n.Host, other.Host}
}

// SetLinks sets the condition between the node and each other one. Senders and Subscribers still reach it.
func (n *Node) SetLinks(condition memnet.Condition) {
	n.cluster.tb.Helper()
	for _, other := range n.cluster.Nodes {
		if other != n {
			n.LinkTo(other).Set(condition)
		}
	}
}

// Set sets the condition of both directions.
func (l Link) Set(condition memnet.Condition) { l.network.Set(l.from, l.to, condition) }

// SetAfter calls Set once so many more bytes have gone this way.
func (l Link) SetAfter(bytes int, condition memnet.Condition) {
	l.network.SetAfter(l.from, l.to, bytes, condition)
}

// FlipBitAfter damages the last of so many more bytes that go this way.
func (l Link) FlipBitAfter(bytes int) { l.network.FlipBitAfter(l.from, l.to, bytes) }

// Bytes returns how many bytes have gone this way.
func (l Link) Bytes() int { return l.network.Bytes(l.from, l.to) }
