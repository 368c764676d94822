//go:build !linux

package disk

import "os"

func syncData(file *os.File) error { return file.Sync() }

func allocate(file *os.File, offset, length int64) error {
	return fillWithZeros(file, offset, length)
}
