//go:build linux

package netns

import (
	"os"

	"golang.org/x/sys/unix"
)

const tunDevice = "/dev/net/tun"

// openTUN makes a device on this host that lasts until the file is closed. Each read or write is one IP packet.
func (h *Host) openTUN(name string) (file *os.File, err error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	err = h.inside(func() error {
		// Go can poll the descriptor only once it has a device, so os.OpenFile will not do.
		fd, err := unix.Open(tunDevice, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return os.NewSyscallError("open", err)
		}
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			_ = unix.Close(fd)
			return os.NewSyscallError("TUNSETIFF", err)
		}
		file = os.NewFile(uintptr(fd), name)
		return nil
	})
	return file, err
}
