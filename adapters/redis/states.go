package redis

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

const checksumSize = 4

// chunkBuffer has two spare bytes, with which go-redis reads a value and its
// line ending in one call.
type chunkBuffer [state.ChunkSize + checksumSize + 2]byte

type states struct {
	client  *client
	spaces  []*space
	buffers sync.Pool
	// advisor is set for the global store, which has no Check to give warnings.
	advisor  *advisor
	reviewed atomic.Bool
}

func newStates(c *client, spaces []*space, advisor *advisor) *states {
	return &states{client: c, spaces: spaces, advisor: advisor, buffers: sync.Pool{
		New: func() any { return new(chunkBuffer) },
	}}
}

func (s *states) Close() error { return s.client.Close() }

// locate returns the keys among which a state is kept.
func (s *states) locate(ctx context.Context, id string) (*space, error) {
	if err := storerules.CheckID(id); err != nil {
		return nil, err
	}
	keys := s.spaces[storerules.Checksum([]byte(id))%uint32(len(s.spaces))]
	if err := keys.verify(ctx, s.client); err != nil {
		return nil, err
	}
	if s.advisor != nil && !s.reviewed.Swap(true) {
		if info, err := readInfo(ctx, s.client, keys.meta()); err == nil {
			s.advisor.review(info)
		}
	}
	return keys, nil
}

func (s *states) Put(ctx context.Context, id string, offset int64, chunk []byte) error {
	if err := storerules.CheckPut(id, offset, chunk); err != nil {
		return err
	}
	keys, err := s.locate(ctx, id)
	if err != nil {
		return err
	}
	buffer := s.buffers.Get().(*chunkBuffer)
	defer s.buffers.Put(buffer)
	value := binary.BigEndian.AppendUint32(append(buffer[:0], chunk...), storerules.Checksum(chunk))
	// A transaction, because a script would copy and hash the chunk in Lua.
	transaction := s.client.TxPipeline()
	transaction.HSet(ctx, keys.state(id), offset/state.ChunkSize, value)
	transaction.SAdd(ctx, keys.states(), id)
	commands, err := transaction.Exec(ctx)
	for _, command := range commands {
		// EXEC says only that the transaction was discarded; a command says why.
		if cause := command.Err(); cause != nil && !refused(cause, "EXECABORT") {
			return s.client.failure(cause)
		}
	}
	return s.client.failure(err)
}

// writtenFunction counts the bytes in the unbroken run of chunks from the start.
var writtenFunction = fmt.Sprintf(`
local function written(state, limit)
	local size, index = 0, 0
	while index < limit do
		local length = math.max(call('HSTRLEN', state, decimal(index)) - %d, 0)
		size, index = size + length, index + 1
		if length ~= %d then break end
	end
	return size
end
`, checksumSize, state.ChunkSize)

var (
	// A seal is let through a full server, as its bytes are there already.
	sealScript = newScript(writtenFunction + `
if written(KEYS[1], tonumber(ARGV[4])) ~= tonumber(ARGV[2]) then return 0 end
allowWhenFull(KEYS[1])
call('HSET', KEYS[1], 'size', ARGV[2], 'digest', ARGV[3])
call('SADD', KEYS[2], ARGV[1])
call('HSETNX', KEYS[3], 'format', ARGV[5])
return 1
`)
	// statScript counts no more than ARGV[1] chunks of an unsealed state.
	statScript = newScript(writtenFunction + `
local seal = call('HMGET', KEYS[1], 'size', 'digest')
if seal[1] and seal[2] then return seal end
if call('EXISTS', KEYS[1]) == 0 then return {} end
return {decimal(written(KEYS[1], tonumber(ARGV[1]))), ''}
`)
	deleteScript = newScript(`
call('UNLINK', KEYS[1])
return call('SREM', KEYS[2], ARGV[1])
`)
	// forgetScript drops the id of a state that was evicted or deleted from outside.
	forgetScript = newScript(`
return call('EXISTS', KEYS[1]) == 0 and call('SREM', KEYS[2], ARGV[1]) or 0
`)
)

func (s *states) Seal(ctx context.Context, info state.Info) error {
	if err := storerules.CheckSeal(info); err != nil {
		return err
	}
	keys, err := s.locate(ctx, info.ID)
	if err != nil {
		return err
	}
	sealed, err := s.client.run(ctx, sealScript, 3, keys.state(info.ID), keys.states(), keys.meta(),
		info.ID, info.Size, info.Digest, storerules.Chunks(info.Size), keys.newFormat()).Bool()
	if err == nil && !sealed {
		return storerules.Incomplete(info)
	}
	return s.client.failure(err)
}

const allChunks = 1 << 40

func (s *states) Stat(ctx context.Context, id string) (state.Info, error) {
	keys, err := s.locate(ctx, id)
	if err != nil {
		return state.Info{}, err
	}
	return s.stat(ctx, keys, id, allChunks)
}

func (s *states) stat(ctx context.Context, keys *space, id string, chunksToCount int64) (state.Info, error) {
	fields, err := s.client.run(ctx, statScript, 1, keys.state(id), chunksToCount).StringSlice()
	if err != nil {
		return state.Info{}, s.client.failure(err)
	}
	if len(fields) == 0 {
		return state.Info{}, storerules.Absent(id)
	}
	info := state.Info{ID: id, Digest: fields[1]}
	if info.Size, err = strconv.ParseInt(fields[0], 10, 64); err != nil {
		return state.Info{ID: id}, fmt.Errorf("%w: %s, in its seal", state.ErrCorrupt, id)
	}
	if info.Digest == "" {
		info.Size -= info.Size % state.ChunkSize
	}
	return info, nil
}

func (s *states) Delete(ctx context.Context, id string) error {
	if storerules.CheckID(id) != nil {
		return nil
	}
	keys, err := s.locate(ctx, id)
	if err != nil {
		return err
	}
	return s.client.failure(s.client.run(ctx, deleteScript, 2, keys.state(id), keys.states(), id).Err())
}

func (s *states) Walk(ctx context.Context, visit func(state.Info) error) error {
	for _, keys := range s.spaces {
		if err := keys.verify(ctx, s.client); err != nil {
			return err
		}
		if err := s.walkSpace(ctx, keys, visit); err != nil {
			return err
		}
	}
	return nil
}

func (s *states) walkSpace(ctx context.Context, keys *space, visit func(state.Info) error) error {
	seen := map[string]bool{} // SSCAN may repeat itself.
	ids := s.client.SScan(ctx, keys.states(), 0, "", 512).Iterator()
	for id := range ids.Vals(ctx) {
		if seen[id] {
			continue
		}
		seen[id] = true
		info, err := s.stat(ctx, keys, id, allChunks)
		switch {
		case errors.Is(err, state.ErrNotFound):
			err = s.client.failure(s.client.run(ctx, forgetScript, 2, keys.state(id), keys.states(), id).Err())
		case err == nil, errors.Is(err, state.ErrCorrupt):
			err = visit(info)
		}
		if err != nil {
			return err
		}
	}
	return s.client.failure(ids.Err())
}
