//go:build linux

package power

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

const loopControl = "/dev/loop-control"

// image is the file behind a disk. It has no name, so a test that is killed leaves none behind.
type image struct {
	file  *os.File
	bytes []byte
}

func newImage(t *testing.T, size int) image {
	descriptor, err := unix.MemfdCreate("databelt-power", unix.MFD_CLOEXEC)
	must(t, err)
	i := image{file: os.NewFile(uintptr(descriptor), "image")}
	must(t, i.file.Truncate(int64(size)))
	i.bytes, err = unix.Mmap(descriptor, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(unix.Munmap(i.bytes), i.file.Close())) })
	return i
}

// copyTo makes another image equal to this one, and reports whether it had to change it.
func (i image) copyTo(other image) (changed bool) {
	const piece = 64 << 10
	for offset := 0; ; offset += piece {
		// Reading a hole through the mapping would fill it.
		if offset = min(i.nextData(offset), other.nextData(offset)) &^ (piece - 1); offset == len(i.bytes) {
			return changed
		}
		if from, to := i.bytes[offset:][:piece], other.bytes[offset:][:piece]; !bytes.Equal(from, to) {
			copy(to, from)
			changed = true
		}
	}
}

// nextData returns the first place from offset on that is in no hole, or the image's size.
func (i image) nextData(offset int) int {
	next, err := unix.Seek(int(i.file.Fd()), int64(offset), unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return len(i.bytes)
	}
	return max(offset, int(next))
}

// attach returns a loop device that detaches itself when its last user has gone.
func (i image) attach() (*os.File, error) {
	control, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = control.Close() }()
	config := unix.LoopConfig{Fd: uint32(i.file.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	for tries := 1; ; tries++ {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, fmt.Errorf("finding a free loop device: %w", err)
		}
		device, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR, 0)
		if err != nil {
			return nil, err
		}
		if err = unix.IoctlLoopConfigure(int(device.Fd()), &config); err == nil {
			return device, nil
		}
		_ = device.Close()
		// EBUSY means that someone else took the device first.
		if !errors.Is(err, unix.EBUSY) || tries == 100 {
			return nil, fmt.Errorf("%s: %w", device.Name(), err)
		}
	}
}
