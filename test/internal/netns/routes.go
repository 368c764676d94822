//go:build linux

package netns

import (
	"fmt"
	"os"
	"os/exec"
	"strings"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// Route sends what this host has for another over a link. Neighbours have such a route already.
func (h *Host) Route(to *Host, over *Link) {
	h.network.tb.Helper()
	h.routes[to] = true
	h.ip(fmt.Sprintf("route replace %s dev %s src %s %s", to.IP, over.device, h.IP, h.network.congestionControl()))
}

// Forward makes the host a router.
func (h *Host) Forward() {
	h.network.tb.Helper()
	// What is under /proc/sys/net belongs to the namespace of the thread that opens it.
	h.network.must(h.inside(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }))
}

// NAT makes the host a router that gives its own address to what leaves by
// the link outside, and lets only the answers come back in.
func (h *Host) NAT(outside *Link) {
	h.network.tb.Helper()
	h.Forward()
	h.configure(fmt.Sprintf(`table ip gateway {
	chain translate {
		type nat hook postrouting priority srcnat
		oifname %[1]q masquerade
	}
	chain admit {
		type filter hook forward priority filter
		iifname %[1]q ct state != { established, related } drop
	}
}`, outside.device), "nft", "-f", "-")
}

func (h *Host) ip(commands ...string) {
	h.network.tb.Helper()
	h.configure(strings.Join(commands, "\n"), "ip", "-batch", "-")
}

func (h *Host) configure(script, program string, arguments ...string) {
	tb := h.network.tb
	tb.Helper()
	command := exec.Command(testenv.Program(tb, program), arguments...)
	command.Stdin = strings.NewReader(script + "\n")
	if _, err := h.Output(command); err != nil {
		tb.Fatalf("%v\n%s", err, script)
	}
}
