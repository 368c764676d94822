package system

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// SyncData makes a file's bytes durable.
func SyncData(file *os.File) error {
	for {
		if err := unix.Fdatasync(int(file.Fd())); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fdatasync", err)
		}
	}
}

// Allocate takes room on the disk for a part of a file.
func Allocate(file *os.File, offset, length int64) error {
	if unix.Fallocate(int(file.Fd()), 0, offset, length) == nil {
		return nil
	}
	return fillWithZeros(file, offset, length)
}

// PunchHole gives the room of a part of a file back. That part then reads as zeros.
func PunchHole(file *os.File, offset, length int64) error {
	return os.NewSyscallError("fallocate", unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length))
}
