package memstore

import (
	"bytes"
	"context"
	"io"

	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

type stored struct {
	// A chunk's bytes never change, so readers use them without the lock.
	chunks map[int64]chunk
	// seal has no digest until the state is sealed.
	seal state.Info
}

type chunk struct {
	data    []byte
	damaged bool
}

func (st *stored) info(id string) state.Info {
	if st.seal.Digest != "" {
		return st.seal
	}
	var whole int64
	for len(st.chunks[whole].data) == state.ChunkSize {
		whole++
	}
	return state.Info{ID: id, Size: whole * state.ChunkSize}
}

// Damage makes reads of the chunk that holds the byte at offset fail with
// state.ErrCorrupt until it is written again. It says whether there is one.
func (s *Store) Damage(id string, offset int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	st, index := s.states[id], offset/state.ChunkSize
	if st == nil || len(st.chunks[index].data) == 0 {
		return false
	}
	st.chunks[index] = chunk{data: st.chunks[index].data, damaged: true}
	return true
}

// stateOrNew returns the state with this id, or one that is not in the store yet.
func (s *Store) stateOrNew(id string) *stored {
	if st := s.states[id]; st != nil {
		return st
	}
	return &stored{chunks: map[int64]chunk{}}
}

type states struct{ handle *handle }

func (v states) Put(ctx context.Context, id string, offset int64, data []byte) error {
	if err := storerules.CheckPut(id, offset, data); err != nil {
		return err
	}
	return v.handle.use(ctx, func(s *Store) error {
		st, index := s.stateOrNew(id), offset/state.ChunkSize
		more := int64(len(data) - len(st.chunks[index].data))
		if err := s.checkRoom(more); err != nil {
			return err
		}
		st.chunks[index] = chunk{data: bytes.Clone(data)}
		s.states[id] = st
		s.used += more
		return nil
	})
}

func (v states) Seal(ctx context.Context, info state.Info) error {
	if err := storerules.CheckSeal(info); err != nil {
		return err
	}
	return v.handle.use(ctx, func(s *Store) error {
		st, count := s.stateOrNew(info.ID), storerules.Chunks(info.Size)
		for index := range count {
			if int64(len(st.chunks[index].data)) != min(info.Size-index*state.ChunkSize, state.ChunkSize) {
				return storerules.Incomplete(info)
			}
		}
		// An earlier, longer write may have left chunks beyond the end.
		for index, c := range st.chunks {
			if index >= count {
				s.used -= int64(len(c.data))
				delete(st.chunks, index)
			}
		}
		st.seal = info
		s.states[info.ID] = st
		return nil
	})
}

// useState calls f with the store locked, if the state exists.
func (v states) useState(ctx context.Context, id string, f func(*stored)) error {
	return v.handle.use(ctx, func(s *Store) error {
		st := s.states[id]
		if st == nil {
			return storerules.Absent(id)
		}
		f(st)
		return nil
	})
}

func (v states) Stat(ctx context.Context, id string) (info state.Info, err error) {
	err = v.useState(ctx, id, func(st *stored) { info = st.info(id) })
	return info, err
}

func (v states) Read(ctx context.Context, id string, offset, length int64, w io.Writer) error {
	if err := storerules.CheckRead(id, offset, length); err != nil {
		return err
	}
	info, err := v.Stat(ctx, id)
	if err != nil {
		return err
	}
	end := offset + length
	if info.Digest != "" && end > info.Size {
		return storerules.Missing(id, info.Size)
	}
	for index := offset / state.ChunkSize; length > 0 && index < storerules.Chunks(end); index++ {
		var c chunk
		if err := v.useState(ctx, id, func(st *stored) { c = st.chunks[index] }); err != nil {
			return err
		}
		if c.damaged {
			return storerules.Corrupt(id, index)
		}
		part, err := storerules.Cut(id, c.data, index, offset, end)
		if err != nil {
			return err
		}
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

func (v states) Delete(ctx context.Context, id string) error {
	return v.handle.use(ctx, func(s *Store) error {
		for _, c := range s.stateOrNew(id).chunks {
			s.used -= int64(len(c.data))
		}
		delete(s.states, id)
		return nil
	})
}

func (v states) Walk(ctx context.Context, visit func(state.Info) error) error {
	var infos []state.Info
	if err := v.handle.use(ctx, func(s *Store) error { infos = s.infos(); return nil }); err != nil {
		return err
	}
	for _, info := range infos {
		if err := visit(info); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) infos() []state.Info {
	infos := make([]state.Info, 0, len(s.states))
	for id, st := range s.states {
		infos = append(infos, st.info(id))
	}
	return infos
}
