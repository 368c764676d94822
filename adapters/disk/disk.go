// Package disk keeps a node's store in a folder: payloads as plain files, and
// lanes and tables in bbolt.
package disk

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

const (
	databaseName = "queue.db"
	statesName   = "states"
	reserveName  = "reserve"
	asideName    = "set-aside"

	fileMode   = 0o600
	folderMode = 0o700

	// bbolt makes one system call for each page, and entries are about a
	// kilobyte each, so the default of 4 KiB spends a commit on calls.
	pageSize = 16 << 10
)

var (
	metaBucket   = []byte("meta")
	lanesBucket  = []byte("lanes")
	tablesBucket = []byte("tables")
	formatKey    = []byte("format")
	identityKey  = []byte("identity")
)

type backend struct {
	folder  string
	reserve *reserve
	states  *states

	// mu is held for writing only to replace or close the database.
	mu       sync.RWMutex
	db       *bbolt.DB
	file     fs.FileInfo
	identity string
	run      string
	closed   bool

	writing sync.Mutex
	// lastSeq outlives a folder that is emptied, so that the Seq of an entry
	// that was lost never comes to mean another.
	lastSeq uint64
}

// Open opens the store in folder, and makes it if need be. Only one process at
// a time can have it open.
func Open(folder string) (queue.Backend, error) {
	if folder == "" {
		return nil, errors.New("store folder: the path is empty")
	}
	folder, err := filepath.Abs(folder)
	if err != nil {
		return nil, fmt.Errorf("store folder: %w", err)
	}
	b := &backend{folder: folder, reserve: &reserve{path: filepath.Join(folder, reserveName)}}
	b.states = newStates(filepath.Join(folder, statesName), b.reserve)
	if err := b.open(); err != nil {
		return nil, b.describe(err)
	}
	return b, nil
}

func (b *backend) open() error {
	if err := makeFolder(b.folder); err != nil {
		return err
	}
	path := filepath.Join(b.folder, databaseName)
	db, err := bbolt.Open(path, fileMode, &bbolt.Options{
		Timeout:  time.Nanosecond, // Zero would wait for the lock for ever.
		PageSize: pageSize,
		// After a backlog the list of free pages is long, and every commit
		// would write all of it. It is rebuilt on opening instead.
		NoFreelistSync: true,
		FreelistType:   bbolt.FreelistMapType,
		NoStatistics:   true,
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return errors.New("in use by another process; each node needs a folder of its own")
	}
	if err != nil {
		return fmt.Errorf("%s: %w", databaseName, err)
	}
	identity, err := setUp(db)
	if err == nil {
		err = makeFolder(b.states.folder)
	}
	if err == nil {
		err = syncFolder(b.folder)
	}
	var file fs.FileInfo
	if err == nil {
		file, err = os.Stat(path)
	}
	if err != nil {
		return errors.Join(err, db.Close())
	}
	b.reserve.reset()
	b.db, b.file, b.identity, b.run = db, file, identity, rand.Text()
	return nil
}

// setUp returns the store's identity. It writes only to a new store, so that a
// node can start on a full disk and drain it.
func setUp(db *bbolt.DB) (identity string, err error) {
	err = db.View(func(tx *bbolt.Tx) error {
		meta := tx.Bucket(metaBucket)
		if meta == nil {
			return nil
		}
		if format := queue.Format(meta.Get(formatKey)); !slices.Contains([]queue.Format{queue.Format1, queue.FormatMigrating, queue.Format2}, format) {
			return fmt.Errorf("it has format version %q, and this release reads versions up to %s; use a newer release", format, queue.Format2)
		}
		identity = string(meta.Get(identityKey))
		return nil
	})
	if err != nil || identity != "" {
		return identity, err
	}
	identity = rand.Text()
	return identity, db.Update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{metaBucket, lanesBucket, tablesBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		meta := tx.Bucket(metaBucket)
		return errors.Join(meta.Put(formatKey, []byte(queue.Format2)), meta.Put(identityKey, []byte(identity)))
	})
}

// makeFolder makes a folder and its parents so that they survive a power cut.
func makeFolder(path string) error {
	info, err := os.Stat(path)
	switch parent := filepath.Dir(path); {
	case err == nil && !info.IsDir():
		return fmt.Errorf("%s is a file, not a folder", path)
	case !errors.Is(err, fs.ErrNotExist) || parent == path:
		return err
	default:
		if err := makeFolder(parent); err != nil {
			return err
		}
		if err := os.Mkdir(path, folderMode); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return syncFolder(parent)
	}
}

func (b *backend) describe(err error) error {
	return fmt.Errorf("store folder %s: %w", b.folder, markFull(err))
}

func (b *backend) States() state.Store { return b.states }

func (b *backend) Queue() queue.Store { return b }

func (b *backend) Check(context.Context) (queue.Health, error) {
	if err := b.reopenIfRemoved(); err != nil {
		return queue.Health{}, b.describe(err)
	}
	free, total, err := room(b.folder)
	if err == nil {
		err = makeFolder(b.states.folder)
	}
	if err != nil {
		return queue.Health{}, b.describe(err)
	}
	b.mu.RLock()
	defer b.mu.RUnlock()
	return queue.Health{Identity: b.identity, Run: b.run, Free: free, Total: total}, nil
}

// reopenIfRemoved notices a database that was deleted while open. Commits to it
// would go on succeeding, and be gone at the next start.
func (b *backend) reopenIfRemoved() error {
	b.mu.RLock()
	removed, err := b.removed()
	b.mu.RUnlock()
	if !removed {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if removed, err := b.removed(); !removed {
		return err
	}
	b.file = nil
	if err := b.db.Close(); err != nil {
		return err
	}
	return b.open()
}

func (b *backend) removed() (bool, error) {
	if b.closed {
		return false, fs.ErrClosed
	}
	file, err := os.Stat(filepath.Join(b.folder, databaseName))
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	}
	return err == nil && !os.SameFile(file, b.file), err
}

func (b *backend) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.states.flusher.finishAll()
	return b.db.Close()
}
