//go:build unix

package system

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// IsFull reports whether an error means a full disk or quota.
func IsFull(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)
}

// SyncFolder makes the names in a folder durable.
func SyncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Room returns the bytes of the file system that holds path.
func Room(path string) (free, total int64, err error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return 0, 0, os.NewSyscallError("statfs", err)
	}
	block := int64(stat.Bsize) //nolint:unconvert // Its type differs between systems.
	return int64(stat.Bavail) * block, int64(stat.Blocks) * block, nil
}

// Lock takes the lock that bbolt takes, until the file is closed. It fails with ErrLocked rather than wait.
func Lock(file *os.File) error {
	err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return os.NewSyscallError("flock", err)
}

// AllowRelock lets bbolt lock a file that Lock has locked. Here it can anyway.
func AllowRelock(*os.File) error { return nil }

// Taken returns the room that a file takes on the disk, which leaves out its holes.
func Taken(file fs.FileInfo) int64 {
	if stat, ok := file.Sys().(*syscall.Stat_t); ok {
		return stat.Blocks * 512
	}
	return file.Size()
}
