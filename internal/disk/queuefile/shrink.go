package queuefile

import (
	"errors"
	"runtime"

	"databelt.dev/databelt/internal/disk/system"
)

// Usage is a file's bytes.
type Usage struct {
	// Live is what the records take, and Length that with the free pages between them.
	Live, Length int64
	// Taken is the room on the disk, which leaves out holes.
	Taken int64
}

// Usage measures the file.
func (f *File) Usage() (Usage, error) {
	s, err := f.acquire()
	if err != nil {
		return Usage{}, err
	}
	defer s.readers.Done()
	info, err := s.handle.Stat()
	if err != nil {
		return Usage{}, err
	}
	free, _ := s.pages.free.extent()
	return Usage{Live: int64(s.meta.pages-free) * pageSize, Length: int64(s.meta.pages) * pageSize, Taken: system.Taken(info)}, nil
}

// exclusively runs do while no commit is made, and none but the latest is read.
func (f *File) exclusively(do func(*snapshot) error) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	s, err := f.acquire()
	if err != nil {
		return err
	}
	s.readers.Done() // Only a writer could end its use.
	f.previous.awaitReaders()
	return do(s)
}

// PunchHoles gives the room of the free pages back to the file system, where that can be done.
// It needs no room itself, and a crash can leave nothing half done.
func (f *File) PunchHoles() error {
	return f.exclusively(func(s *snapshot) (err error) {
		free := s.pages.free.ids()
		for len(free) > 0 && err == nil {
			run := 1
			for run < len(free) && free[run] == free[0]+uint64(run) {
				run++
			}
			err = system.PunchHole(f.handle, int64(free[0])*pageSize, int64(run)*pageSize)
			free = free[run:]
		}
		return err
	})
}

// Compact replaces the file by a copy with no free pages. Commits wait meanwhile.
// Both files have the same records, so a crash may leave either.
func (f *File) Compact() error {
	if runtime.GOOS == "windows" {
		return errors.ErrUnsupported
	}
	return f.exclusively(func(s *snapshot) error {
		err := build(f.path, s.header, func(b *builder) error {
			all, err := surveyCommit(s.pages.file, s.meta, b.put)
			if err == nil && all.err() != nil {
				// The copy would get a tally of its own, which would hide the loss.
				return f.damaged(all.err())
			}
			return err
		})
		if err == nil {
			err = f.checkPresent()
		}
		if err != nil {
			return err
		}
		old := f.db
		handle, err := install(f.path, f.handle)
		if err == nil {
			err = f.attach(handle)
		}
		if err != nil {
			// If the rename was made, this fails all later calls, so that the file is opened again.
			return errors.Join(err, f.checkPresent())
		}
		s.awaitReaders()
		return old.Close()
	})
}
