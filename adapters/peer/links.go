package peer

import "databelt.dev/databelt/internal/peering"

// Links implements peering.Links.
func (t *Transport) Links() []peering.LinkStatus {
	var links []peering.LinkStatus
	for name, measured := range t.Measured() {
		address, _ := t.address(name)
		links = append(links, peering.LinkStatus{Peer: name, Address: address, Up: t.Up(name), Protocol: 1, Measured: measured.Bandwidth, RoundTrip: 2 * measured.Latency})
	}
	return links
}

// NextHop implements peering.Links.
func (t *Transport) NextHop(node string) string { return node }
