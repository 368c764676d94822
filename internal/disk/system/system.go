// Package system has the calls on files that differ between operating systems.
package system

import (
	"errors"
	"os"
)

// ErrLocked is the error of Lock for a file that is locked already.
var ErrLocked = errors.New("locked")

// fillWithZeros takes room where the system has no call for that.
func fillWithZeros(file *os.File, offset, length int64) error {
	_, err := file.WriteAt(make([]byte, length), offset)
	return err
}
