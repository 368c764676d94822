package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

type states struct {
	folder  string
	reserve *reserve
	flusher *flusher
	buffers sync.Pool
	// locks make a change to a state's two files one step. None is held during
	// a sync or a write to a reader.
	locks [256]sync.Mutex
}

func newStates(folder string, reserve *reserve) *states {
	return &states{folder: folder, reserve: reserve, flusher: newFlusher(), buffers: sync.Pool{
		New: func() any { return new([state.ChunkSize]byte) },
	}}
}

func (s *states) lock(id string) *sync.Mutex {
	lock := &s.locks[storerules.Checksum([]byte(id))%uint32(len(s.locks))]
	lock.Lock()
	return lock
}

func (s *states) open(id string, flag int) (stateFiles, error) {
	path := filepath.Join(s.folder, id)
	files := stateFiles{id: id}
	var err error
	if files.sums, err = os.OpenFile(path+sumsSuffix, flag, fileMode); err == nil {
		if files.payload, err = os.OpenFile(path, flag, fileMode); err != nil {
			err = errors.Join(err, files.sums.Close())
		}
	}
	if errors.Is(err, fs.ErrNotExist) && flag&os.O_CREATE == 0 {
		err = storerules.Absent(id)
	}
	return files, err
}

// openOrCreate starts afresh when either file is missing, as the other is of no
// use alone.
func (s *states) openOrCreate(id string) (stateFiles, error) {
	files, err := s.open(id, os.O_RDWR)
	if errors.Is(err, state.ErrNotFound) {
		return s.open(id, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	}
	return files, err
}

func (s *states) Put(ctx context.Context, id string, offset int64, chunk []byte) (err error) {
	if err := errors.Join(ctx.Err(), storerules.CheckPut(id, offset, chunk), s.reserve.admit()); err != nil {
		return err
	}
	lock := s.lock(id)
	files, err := s.openOrCreate(id)
	if err != nil {
		lock.Unlock()
		return markFull(err)
	}
	defer func() { err = markFull(errors.Join(err, files.Close())) }()
	err = files.writeChunk(offset, chunk)
	lock.Unlock()
	if err != nil {
		return err
	}
	// No Seal need follow a repair, so it is made durable here.
	if seal, _ := files.readSeal(); seal.Digest != "" {
		return errors.Join(system.SyncData(files.payload), system.SyncData(files.sums))
	}
	if len(chunk) > 0 && (offset+int64(len(chunk)))%flushEvery == 0 {
		s.flusher.start(files.payload.Name())
	}
	return nil
}

func (s *states) Seal(ctx context.Context, info state.Info) (err error) {
	if err := errors.Join(ctx.Err(), storerules.CheckSeal(info)); err != nil {
		return err
	}
	lock := s.lock(info.ID)
	files, err := s.open(info.ID, os.O_RDWR)
	if info.Size == 0 && errors.Is(err, state.ErrNotFound) {
		files, err = s.openOrCreate(info.ID)
	}
	lock.Unlock()
	if err != nil {
		return markFull(err)
	}
	defer func() { err = markFull(errors.Join(err, files.Close())) }()
	if err := trim(files, info); err != nil {
		return err
	}
	// The payload goes first: after a power cut, a seal must not vouch for
	// bytes that never reached the disk.
	if err := errors.Join(system.SyncData(files.payload), s.flusher.finish(files.payload.Name())); err != nil {
		// The system may now drop those bytes and let the next sync succeed, so none can be resumed from.
		return errors.Join(err, files.sums.Truncate(0))
	}
	lock.Lock()
	err = files.writeSeal(info)
	lock.Unlock()
	if err != nil {
		return err
	}
	return errors.Join(system.SyncData(files.sums), system.SyncFolder(s.folder))
}

// trim checks that the payload has all its bytes, and cuts off any that an
// earlier, longer attempt left.
func trim(files stateFiles, info state.Info) error {
	size, err := files.written(storerules.Chunks(info.Size))
	if err != nil {
		return err
	}
	if size != info.Size {
		return storerules.Incomplete(info)
	}
	payload, err := files.payload.Stat()
	if err != nil || payload.Size() == size {
		return err
	}
	return files.payload.Truncate(size)
}

// openSealed opens a state for reading, and returns its seal if it has one.
func (s *states) openSealed(id string) (stateFiles, state.Info, error) {
	files, err := s.open(id, os.O_RDONLY)
	if err != nil {
		return files, state.Info{}, err
	}
	info, err := files.readSeal()
	if errors.Is(err, state.ErrCorrupt) {
		// It may have been read while it was being written.
		lock := s.lock(id)
		info, err = files.readSeal()
		lock.Unlock()
	}
	if err != nil {
		files.closeAfterReading()
	}
	return files, info, err
}

func (s *states) Stat(ctx context.Context, id string) (state.Info, error) {
	if err := errors.Join(ctx.Err(), storerules.CheckID(id)); err != nil {
		return state.Info{}, err
	}
	files, info, err := s.openSealed(id)
	if err != nil {
		return state.Info{}, err
	}
	defer files.closeAfterReading()
	if info.Digest == "" {
		size, err := files.written(math.MaxInt64)
		info.Size = size - size%state.ChunkSize
		return info, err
	}
	payload, err := files.payload.Stat()
	if err == nil && payload.Size() < info.Size {
		err = fmt.Errorf("%w: the file of %s has %d of its %d bytes", state.ErrCorrupt, id, payload.Size(), info.Size)
	}
	return info, err
}

func (s *states) Read(ctx context.Context, id string, offset, length int64, w io.Writer) error {
	if err := errors.Join(ctx.Err(), storerules.CheckRead(id, offset, length)); err != nil {
		return err
	}
	files, seal, err := s.openSealed(id)
	if err != nil {
		return err
	}
	defer files.closeAfterReading()
	end := offset + length
	if seal.Digest != "" && end > seal.Size {
		return storerules.Missing(id, seal.Size)
	}
	buffer := s.buffers.Get().(*[state.ChunkSize]byte)
	defer s.buffers.Put(buffer)
	for index := offset / state.ChunkSize; length > 0 && index < storerules.Chunks(end); index++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		chunk, err := files.readChunk(index, buffer[:])
		if errors.Is(err, state.ErrCorrupt) {
			// It may have been read while it was being replaced.
			lock := s.lock(id)
			chunk, err = files.readChunk(index, buffer[:])
			lock.Unlock()
		}
		if err == nil {
			chunk, err = storerules.Cut(id, chunk, index, offset, end)
		}
		if err == nil {
			_, err = w.Write(chunk)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *states) Delete(ctx context.Context, id string) error {
	if err := ctx.Err(); err != nil || storerules.CheckID(id) != nil {
		return err
	}
	// How a flush ended no longer matters, but Windows removes no file that is open.
	_ = s.flusher.finish(filepath.Join(s.folder, id))
	defer s.lock(id).Unlock()
	for _, name := range []string{id, id + sumsSuffix} {
		if err := os.Remove(filepath.Join(s.folder, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (s *states) Walk(ctx context.Context, visit func(state.Info) error) error {
	entries, err := os.ReadDir(s.folder)
	if err != nil {
		return err
	}
	previous := ""
	for _, entry := range entries {
		// Names are sorted, so the two files of a state are neighbours.
		id := strings.TrimSuffix(entry.Name(), sumsSuffix)
		if id == previous || entry.IsDir() || storerules.CheckID(id) != nil {
			continue
		}
		previous = id
		info, err := s.Stat(ctx, id)
		if errors.Is(err, state.ErrNotFound) && !s.hasRemains(id) {
			continue
		}
		if errors.Is(err, state.ErrNotFound) || errors.Is(err, state.ErrCorrupt) {
			// What is left of a damaged state must be seen to be swept.
			info, err = state.Info{ID: id}, nil
		}
		if err == nil {
			err = visit(info)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *states) hasRemains(id string) bool {
	defer s.lock(id).Unlock()
	_, payloadErr := os.Lstat(filepath.Join(s.folder, id))
	_, sumsErr := os.Lstat(filepath.Join(s.folder, id+sumsSuffix))
	return payloadErr == nil || sumsErr == nil
}
