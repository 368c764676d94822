package redis

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

// readAhead is how many chunks one Read has on their way, so that the server,
// the link and the reader all work at once.
const readAhead = 3

// fetch is a chunk on its way. It has a connection only while it travels, so a
// slow reader holds none.
type fetch struct {
	buffer *chunkBuffer
	done   chan struct{}
	chunk  []byte
	err    error
}

func (s *states) Read(ctx context.Context, id string, offset, length int64, w io.Writer) error {
	if err := storerules.CheckRead(id, offset, length); err != nil {
		return err
	}
	keys, err := s.locate(ctx, id)
	if err != nil {
		return err
	}
	seal, err := s.stat(ctx, keys, id, 0)
	end := offset + length
	if err == nil && seal.Digest != "" && end > seal.Size {
		err = storerules.Missing(id, seal.Size)
	}
	if err != nil || length == 0 {
		return err
	}
	var pending []*fetch
	defer func() {
		for _, f := range pending {
			<-f.done
			s.buffers.Put(f.buffer)
		}
	}()
	for index, last := offset/state.ChunkSize, storerules.Chunks(end); index < last; index++ {
		for next := index + int64(len(pending)); next < min(index+readAhead, last); next++ {
			f := &fetch{buffer: s.buffers.Get().(*chunkBuffer), done: make(chan struct{})}
			pending = append(pending, f)
			go func() {
				defer close(f.done)
				f.chunk, f.err = s.readChunk(ctx, keys, id, next, f.buffer)
			}()
		}
		f := pending[0]
		if <-f.done; f.err != nil {
			return f.err
		}
		part, err := storerules.Cut(id, f.chunk, index, offset, end)
		if err == nil {
			_, err = w.Write(part)
		}
		if err != nil {
			return err
		}
		s.buffers.Put(f.buffer)
		pending = pending[1:]
	}
	return nil
}

func (s *states) readChunk(ctx context.Context, keys *space, id string, index int64, buffer *chunkBuffer) ([]byte, error) {
	command := goredis.NewZeroCopyStringCmd(ctx, buffer[:], "hget", keys.state(id), index)
	switch err := s.client.Process(ctx, command); {
	case errors.Is(err, goredis.Nil):
		return nil, storerules.Missing(id, index*state.ChunkSize)
	case err != nil && strings.Contains(err.Error(), "buffer too small"): // go-redis gives it no type.
		return nil, storerules.Corrupt(id, index)
	case err != nil:
		return nil, s.client.failure(err)
	}
	value := command.Bytes()
	size := len(value) - checksumSize
	if size < 0 || storerules.Checksum(value[:size]) != binary.BigEndian.Uint32(value[size:]) {
		return nil, storerules.Corrupt(id, index)
	}
	return value[:size], nil
}
