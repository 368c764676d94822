package session

import (
	"crypto/tls"
	"net"
	"time"
)

// congestionControl is how a connection reacts to a lost packet.
type congestionControl int

const (
	// lossTolerant goes by the link's rate and delay, as BBR does. So does an emulated link.
	lossTolerant congestionControl = iota
	// lossBased slows down at each loss, as CUBIC does.
	lossBased
)

// tune sets a socket up for a link, as far as the system allows.
func tune(socket net.Conn, roundTrip time.Duration) congestionControl {
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	// A listener's limits are for clients, and this is a peer.
	if limited, ok := socket.(interface{ Exempt() net.Conn }); ok {
		socket = limited.Exempt()
	}
	tcp, isTCP := socket.(*net.TCPConn)
	// Within a data centre the defaults are faster. Behind a proxy they do no harm.
	if !isTCP || roundTrip < 2*time.Millisecond {
		return lossTolerant
	}
	control := lossBased
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { control = setOptions(fd) })
	}
	return control
}
