//go:build linux

package hosts

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"databelt.dev/databelt/test/internal/netns"
)

// The other tests prove something only if the hosts are as these find them.

func mustHaveNoRoute(t *testing.T, from, to *netns.Host) {
	t.Helper()
	if _, err := from.Dial(t.Context(), "tcp", to.Listen(to.IP+":0").Addr().String()); !errors.Is(err, syscall.ENETUNREACH) {
		t.Errorf("dialling %s from %s: %v, want no route", to.Name, from.Name, err)
	}
}

func TestHostsReachOnlyTheirNeighbours(t *testing.T) {
	t.Parallel()
	l := newLine(t, ordinary, ordinary)
	connect(t, l.a.Host, l.b.Host).transfer(payload(small))
	connect(t, l.c.Host, l.b.Host).transfer(payload(small))
	mustHaveNoRoute(t, l.a.Host, l.c.Host)
	mustHaveNoRoute(t, l.c.Host, l.a.Host)
}

func TestHostsChooseALinkByItsAddress(t *testing.T) {
	t.Parallel()
	network := netns.New(t)
	a, b, first := pair(t, network, ordinary)
	second := network.Link(a.Host, b.Host, ordinary)
	first.Silence()
	connectAt(t, a.Host, b.Host, second.IP(b.Host)).transfer(payload(small))
	connectAt(t, b.Host, a.Host, second.IP(a.Host)).transfer(payload(small))
	if carried := first.BytesFrom(a.Host) + first.BytesFrom(b.Host); carried > 0 || second.BytesFrom(a.Host) < small {
		t.Errorf("the silent link carried %d bytes, and the other %d", carried, second.BytesFrom(a.Host))
	}
}

func TestHostsBehindNATDialOutOnly(t *testing.T) {
	t.Parallel()
	network := netns.New(t)
	site, cloud := network.Host("site"), network.Host("cloud")
	outside := behindNAT(network, site, cloud)
	c := connect(t, site, cloud)
	c.transfer(payload(large))
	if seen, gateway := c.accepted.RemoteAddr().(*net.TCPAddr).IP.String(), outside.IP(outside.Ends[0]); seen != gateway {
		t.Errorf("the cloud sees %s, want the gateway's %s", seen, gateway)
	}
	mustHaveNoRoute(t, cloud, site)
}

func TestHostsUseCubicUnlessAProcessMayChoose(t *testing.T) {
	t.Parallel()
	for _, locked := range []bool{false, true} {
		network := netns.New(t)
		network.LockCubic = locked
		a, b, _ := pair(t, network, ordinary)
		c := connect(t, a.Host, b.Host)
		for _, conn := range []net.Conn{c.dialed, c.accepted} {
			raw, err := conn.(*net.TCPConn).SyscallConn()
			if err == nil {
				err = raw.Control(func(fd uintptr) {
					if name, err := unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION); strings.TrimRight(name, "\x00") != "cubic" {
						t.Errorf("a connection uses %q, %v", name, err)
					}
					// Every kernel has Reno.
					if err := unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno"); (err != nil) != locked {
						t.Errorf("choosing another with locked=%t: %v", locked, err)
					}
				})
			}
			if err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestHostsSeeWhatTheirLinkCarries(t *testing.T) {
	t.Parallel()
	a, b, link := pair(t, netns.New(t), ordinary)
	shows, data := capture(link), payload(large)
	connect(t, a.Host, b.Host).transfer(data)
	if !shows(data[:48]) {
		t.Error("the capture misses what was sent in the clear")
	}
	if there, back := link.BytesFrom(a.Host), link.BytesFrom(b.Host); there < large || back == 0 || back > there/10 {
		t.Errorf("the link counts %d bytes there and %d back, for %d", there, back, large)
	}
}
