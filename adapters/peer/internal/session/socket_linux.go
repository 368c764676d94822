package session

import "golang.org/x/sys/unix"

func setOptions(fd uintptr) congestionControl {
	// What waits in the kernel can no longer be overtaken, or moved to a faster connection.
	const unsent = 16 << 10
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsent)
	if unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") != nil {
		return lossBased
	}
	return lossTolerant
}
