// Package queuefile keeps lanes and tables in one bbolt file, and finds and repairs damage to it.
//
// bbolt trusts its file: on a damaged one it panics, loops, or skips records. So it is used only
// to write. This package reads the pages itself, checks all of them before bbolt opens the file,
// and checks those that a commit needs once more before that commit.
package queuefile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/queue"
)

const (
	fileMode = 0o600
	// newSuffix marks a file that is being built. Only a rename makes it count.
	newSuffix = ".new"
)

// DamageError says what is wrong with a file, and how to go on.
type DamageError struct {
	path    string
	problem error
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("%s is damaged: %v; to save the rest, stop the node and run: databelt store repair %s", filepath.Base(e.path), e.problem, filepath.Dir(e.path))
}

// File is safe for concurrent use. Once it has met damage, every call fails.
type File struct {
	path string

	// writing is held for every use of the fields that follow it.
	writing sync.Mutex
	handle  *os.File
	info    fs.FileInfo
	// db is nil once it is closed, or has panicked with its own locks held.
	db *bbolt.DB
	// previous is the snapshot whose pages the next commit may use again.
	previous *snapshot
	lastSeq  uint64

	mu      sync.Mutex
	current *snapshot
	failure error
}

// Options are those of Open.
type Options struct {
	Log *slog.Logger
	// Empty is called before a file that is missing or empty is made anew.
	Empty func() error
	// LastSeq is the least Seq to go on from.
	LastSeq uint64
}

// Open checks the whole file and opens it. It writes only to a file that is new or
// needs mending, so that a node can start on a full disk and drain it.
func Open(path string, options Options) (_ *File, err error) {
	handle, info, err := lock(path, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = handle.Close() // It may be closed already.
		}
	}()
	_ = os.Remove(path + newSuffix) // It only takes room.
	if isEmpty(handle, info) {
		if err := options.Empty(); err != nil {
			return nil, err
		}
		if err := build(path, header{format: queue.Format2, identity: rand.Text()}, func(*builder) error { return nil }); err != nil {
			return nil, err
		}
		made, err := install(path, handle)
		if err != nil {
			return nil, err
		}
		_ = handle.Close() // Nothing was written to it.
		handle = made
	} else if err := verify(path, handle, info.Size(), options.Log); err != nil {
		return nil, err
	}
	f := &File{path: path, lastSeq: options.LastSeq}
	return f, f.attach(handle)
}

// isEmpty is also true of what the first release leaves if it is killed before its first commit.
func isEmpty(handle *os.File, info fs.FileInfo) bool {
	m, valid := newestMeta(handle)
	return info.Size() == 0 || valid == 2 && m.commit <= 1
}

// lock opens a file that no other process has open.
func lock(path string, flag int) (*os.File, fs.FileInfo, error) {
	handle, err := os.OpenFile(path, flag, fileMode)
	if err != nil {
		return nil, nil, err
	}
	var info fs.FileInfo
	if err = system.Lock(handle); err == nil {
		info, err = handle.Stat()
	}
	// The process that has the store may just have put another file in its place.
	if now, statErr := os.Stat(path); errors.Is(err, system.ErrLocked) || err == nil && (statErr != nil || !os.SameFile(info, now)) {
		err = ErrInUse
	}
	if err != nil {
		_ = handle.Close() // Nothing was written to it.
		return nil, nil, err
	}
	return handle, info, nil
}

// ErrInUse is the error for a file that another process has open.
var ErrInUse = errors.New("in use by another process")

func verify(path string, handle *os.File, size int64, log *slog.Logger) error {
	s, mend, err := surveyFile(handle, size)
	if err != nil {
		return err
	}
	if err := s.err(); err != nil {
		return &DamageError{path, err}
	}
	if !mend {
		return nil
	}
	// A meta page that is valid stays, in case this is cut short too.
	for m, id := s.meta, uint64(0); id < firstPage; id, m.commit = id+1, m.commit-1 {
		if _, valid := readMeta(handle, m.commit%2); !valid {
			if _, err := handle.WriteAt(m.encode(), int64(m.commit%2)*pageSize); err != nil {
				return err
			}
		}
	}
	log.Warn("mended a damaged page at the start of the store's file; the latest commit was found whole", "file", path)
	return system.SyncData(handle)
}

// install puts the file that build has made in the place of old, and returns it locked.
// Except on Windows, which renames no open file, the store is never unlocked in between.
func install(path string, old *os.File) (*os.File, error) {
	if runtime.GOOS == "windows" {
		if err := errors.Join(old.Close(), os.Rename(path+newSuffix, path)); err != nil {
			return nil, err
		}
		handle, _, err := lock(path, os.O_RDWR)
		return handle, err
	}
	handle, _, err := lock(path+newSuffix, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	if err = os.Rename(path+newSuffix, path); err == nil {
		err = system.SyncFolder(filepath.Dir(path))
	}
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return handle, nil
}

// attach gives bbolt a file that has been checked. bbolt closes it, also after an error.
func (f *File) attach(handle *os.File) error {
	info, err := handle.Stat()
	if err == nil {
		err = system.AllowRelock(handle)
	}
	if err != nil {
		return errors.Join(err, handle.Close())
	}
	db, err := bbolt.Open(f.path, fileMode, &bbolt.Options{
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return handle, nil },
		Timeout:  1, // Zero would wait for the lock for ever.
		PageSize: pageSize, FreelistType: bbolt.FreelistMapType, NoStatistics: true,
		// Or else bbolt would add a free list now to a file that has none.
		NoFreelistSync: true,
	})
	if err != nil {
		return fmt.Errorf("%s: %w", filepath.Base(f.path), err)
	}
	// The free list is how a repair tells the pages in use from old ones, when the tree is broken.
	db.NoFreelistSync = false
	s, err := loadSnapshot(handle)
	if err == nil {
		err = s.findPlaces()
	}
	if err != nil {
		return errors.Join(&DamageError{f.path, err}, db.Close())
	}
	f.handle, f.info, f.db = handle, info, db
	f.publish(s)
	return nil
}

// fail makes every later call fail, and returns how.
func (f *File) fail(err error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failure == nil {
		f.failure = err
	}
	return f.failure
}

func (f *File) damaged(problem error) error { return f.fail(&DamageError{f.path, problem}) }

// ErrGone is the error for a file that was deleted, emptied or replaced while open.
// Commits to it could go on succeeding, and be gone at the next start.
var ErrGone = errors.New("was deleted or emptied while the node ran")

// Check returns the file's identity, or why it can no longer be used.
func (f *File) Check() (identity string, _ error) {
	s, failure := f.acquire()
	if failure == nil {
		defer s.readers.Done()
	}
	if !errors.Is(failure, fs.ErrClosed) && f.writing.TryLock() {
		defer f.writing.Unlock()
		if err := f.checkPresent(); err != nil {
			return "", err
		}
	}
	if failure != nil {
		return "", failure
	}
	return s.identity, nil
}

func (f *File) checkPresent() error {
	now, err := os.Stat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && (!os.SameFile(now, f.info) || now.Size() == 0):
		err = fmt.Errorf("%s %w", filepath.Base(f.path), ErrGone)
		_ = f.fail(err) // This says more than an earlier failure to read the file.
	case err == nil && uint64(now.Size()) < f.current.meta.pages*pageSize:
		err = f.damaged(fmt.Errorf("it has been cut to %d bytes", now.Size()))
	}
	return err
}

// Close returns the last Seq that was given out.
func (f *File) Close() (lastSeq uint64, err error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	f.failure = fs.ErrClosed
	f.mu.Unlock()
	f.previous.awaitReaders()
	f.current.awaitReaders()
	if f.db != nil {
		err = f.db.Close()
	}
	f.db = nil
	return max(f.lastSeq, f.current.lastSeq), err
}
