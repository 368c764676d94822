//go:build !linux

package system

import (
	"errors"
	"os"
)

// SyncData makes a file's bytes durable.
func SyncData(file *os.File) error { return file.Sync() }

// Allocate takes room on the disk for a part of a file.
func Allocate(file *os.File, offset, length int64) error {
	return fillWithZeros(file, offset, length)
}

// PunchHole is for Linux only.
func PunchHole(*os.File, int64, int64) error { return errors.ErrUnsupported }
