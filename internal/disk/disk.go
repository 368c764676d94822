// Package disk keeps a node's store in a folder: payloads as plain files, and
// lanes and tables in one file of package queuefile. adapters/disk is its public face.
package disk

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/disk/system"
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
)

type backend struct {
	folder  string
	log     *slog.Logger
	reserve *reserve
	states  *states

	// checking is held by Check and Close, which alone replace file and run.
	checking sync.Mutex
	shrinker shrinker
	// gone is set while the file is closed, and could not be opened again.
	gone, closed bool
	// payloadsAside is where the payloads went when the file was last found lost.
	payloadsAside string

	mu   sync.Mutex
	file *queuefile.File
	run  string
}

// Open opens the store in folder, and makes it if need be. Only one process at
// a time can have it open.
func Open(folder string, log *slog.Logger) (queue.Maintainable, error) {
	b, err := newBackend(folder, log)
	if err != nil {
		return nil, err
	}
	if err := b.open(0, false); err != nil {
		return nil, b.describe(err)
	}
	return b, nil
}

func newBackend(folder string, log *slog.Logger) (*backend, error) {
	if folder == "" {
		return nil, errors.New("store folder: the path is empty")
	}
	folder, err := filepath.Abs(folder)
	if err != nil {
		return nil, fmt.Errorf("store folder: %w", err)
	}
	b := &backend{folder: folder, log: log, reserve: &reserve{path: filepath.Join(folder, reserveName)}}
	b.states = newStates(filepath.Join(folder, statesName), b.reserve)
	return b, nil
}

// open goes on from lastSeq, so that the Seq of an entry that was lost never comes to mean another.
func (b *backend) open(lastSeq uint64, usedBefore bool) error {
	if err := makeFolder(b.folder); err != nil {
		return err
	}
	file, err := queuefile.Open(filepath.Join(b.folder, databaseName), queuefile.Options{
		Log: b.log, LastSeq: lastSeq, Empty: func() error { return b.startEmpty(usedBefore) },
	})
	if errors.Is(err, queuefile.ErrInUse) {
		return fmt.Errorf("%w; each node needs a folder of its own", err)
	}
	if err != nil {
		return err
	}
	if err := makeFolder(b.states.folder); err != nil {
		_, closeErr := file.Close()
		return errors.Join(err, closeErr)
	}
	b.reserve.reset()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.file, b.run = file, rand.Text()
	return nil
}

func (b *backend) current() *queuefile.File {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.file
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
		return system.SyncFolder(parent)
	}
}

func (b *backend) describe(err error) error {
	return fmt.Errorf("store folder %s: %w", b.folder, markFull(err))
}

func (b *backend) States() state.Store { return b.states }

func (b *backend) Queue() queue.Store { return b }

// Check also opens again a file that was removed, and gives back the room that the file no longer needs.
func (b *backend) Check(context.Context) (health queue.Health, err error) {
	b.checking.Lock()
	defer b.checking.Unlock()
	health.Identity, err = b.file.Check()
	if !b.closed && (b.gone || errors.Is(err, queuefile.ErrGone)) {
		lastSeq, _ := b.file.Close() // Nothing can be done for a file that is gone.
		err = b.open(lastSeq, true)
		if b.gone = err != nil; !b.gone {
			health.Identity, err = b.file.Check()
		}
	}
	if err == nil {
		b.shrink()
		health.Free, health.Total, err = system.Room(b.folder)
	}
	if err == nil {
		err = makeFolder(b.states.folder)
	}
	if err != nil {
		return queue.Health{}, b.describe(err)
	}
	health.Run = b.run
	return health, nil
}

func (b *backend) Close() error {
	b.checking.Lock()
	defer b.checking.Unlock()
	b.closed = true
	b.states.flusher.finishAll()
	_, err := b.file.Close()
	return err
}
