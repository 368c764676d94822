package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// ErrNoStore is the error of OpenStopped for a folder that no node has used.
var ErrNoStore = errors.New("there is no store there")

// Stopped is a folder that no node is using, opened whatever state it is in. Reading it changes nothing.
type Stopped struct {
	// File is nil if the folder's file is missing or empty.
	File    *queuefile.Salvage
	backend *backend
}

// OpenStopped keeps nodes out of a folder until Close.
func OpenStopped(folder string) (*Stopped, error) {
	b, err := newBackend(folder, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(b.folder); err == nil && !info.IsDir() {
		return nil, b.describe(ErrNoStore)
	}
	file, err := queuefile.OpenSalvage(filepath.Join(b.folder, databaseName))
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, queuefile.ErrEmpty):
		if _, err := os.Stat(b.states.folder); err != nil {
			return nil, b.describe(ErrNoStore)
		}
	case errors.Is(err, queuefile.ErrInUse):
		return nil, b.describe(fmt.Errorf("%w; stop the node first", err))
	case err != nil:
		return nil, b.describe(err)
	}
	return &Stopped{File: file, backend: b}, nil
}

// States is for reading.
func (s *Stopped) States() state.Store { return s.backend.states }

// NewAsideFolder makes a folder for what a repair sets aside.
func (s *Stopped) NewAsideFolder() (string, error) {
	s.backend.reserve.adopt()
	return s.backend.newAsideFolder()
}

// Rebuild is that of File, which it keeps in the folder aside. It gives up the reserve, which the node takes again.
func (s *Stopped) Rebuild(aside string, fill func(put func(queue.Record) error) error) error {
	_ = os.Remove(s.backend.reserve.path) // If it stays, there is only less room.
	if err := markFull(s.File.Rebuild(filepath.Join(aside, databaseName), fill)); errors.Is(err, state.ErrFull) {
		return s.backend.describe(fmt.Errorf("%w; a repair needs room for a second %s, so make some, or move the folder to a larger disk", err, databaseName))
	} else if err != nil {
		return s.backend.describe(err)
	}
	return nil
}

// StartEmpty does what a node does when File is nil. It returns where the payloads went, if there were any.
func (s *Stopped) StartEmpty() (aside string, _ error) {
	b := s.backend
	if err := b.open(0, false); err != nil {
		return "", b.describe(err)
	}
	return b.payloadsAside, b.Close()
}

// Close lets nodes in again.
func (s *Stopped) Close() {
	if s.File != nil {
		s.File.Close()
	}
}
