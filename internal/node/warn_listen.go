package node

import (
	"cmp"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// warnOfListener says, once for each address, if other nodes will not find this one where the Topology sends them.
func (n *Node) warnOfListener(topology placement.Topology) {
	var address, problem string
	listening, err := netip.ParseAddrPort(n.clients.Addr().String())
	i := slices.IndexFunc(topology.Nodes, func(node placement.Node) bool { return node.Name == n.Name })
	if err == nil && i >= 0 && len(routes.Hosts(topology)) > 1 {
		address = topology.Nodes[i].Address
		problem = contradiction(listening, strings.HasPrefix(n.URL, "https:"), address)
	}
	if last := n.checkedAddress.Swap(address); problem != "" && last != address {
		n.settings.Log.Warn("--listen contradicts this node's address in the Topology: "+problem, "listen", listening.String(), "address", address)
	}
}

// contradiction says why a node that listens so cannot be dialled at an address.
// It returns "" if it can, or if a proxy or NAT may explain the difference.
func contradiction(listening netip.AddrPort, secure bool, address string) string {
	dialled, err := url.Parse(address)
	if err != nil || address == "" {
		return ""
	}
	isHTTPS, own := dialled.Scheme == "https", listening.Addr().Unmap()
	port := cmp.Or(dialled.Port(), map[bool]string{false: "80", true: "443"}[isHTTPS])
	samePort := port == strconv.Itoa(int(listening.Port()))
	ip, _ := netip.ParseAddr(dialled.Hostname())
	isLoopback := ip.IsLoopback() || dialled.Hostname() == "localhost"
	sameHost := ip.Unmap() == own || isLoopback && own.IsUnspecified() || dialled.Hostname() == "localhost" && own.IsLoopback()

	switch {
	case sameHost && samePort && isHTTPS && !secure:
		return "the address is https, but the node has no --tls-cert"
	case sameHost && samePort && !isHTTPS && secure:
		return "the address is http, but the node has a --tls-cert and serves only https"
	case sameHost && samePort:
		return ""
	case dialled.Path != "" || port == "80" || port == "443" || isHTTPS && !secure:
		// Such an address is a proxy's.
		return ""
	case isLoopback && !samePort:
		return "other nodes will dial another port"
	case isLoopback:
		return "other nodes will dial a loopback address on which the node does not listen"
	case own.IsLoopback():
		return "the node listens only on loopback, where other machines cannot reach it; try --listen 0.0.0.0:" + port
	}
	return ""
}
