package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func syncData(file *os.File) error {
	for {
		if err := unix.Fdatasync(int(file.Fd())); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fdatasync", err)
		}
	}
}

func allocate(file *os.File, offset, length int64) error {
	if unix.Fallocate(int(file.Fd()), 0, offset, length) == nil {
		return nil
	}
	return fillWithZeros(file, offset, length)
}
