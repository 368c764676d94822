package backup

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/state"
)

const (
	// A page of the scan has about pageBytes, and up to maxPage records.
	pageBytes = 1 << 20
	maxPage   = 256
	// listedPerFrame keeps the reader hearing from the node while that lists its states.
	listedPerFrame = 1024
)

// copier writes one backup.
type copier struct {
	*Source
	session *session
	out     *frameWriter
	chunk   [state.ChunkSize]byte
}

// Backup writes a copy of the store. If it fails after it has written anything, the copy says why.
func (s *Source) Backup(ctx context.Context, node string, to io.Writer) error {
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	c := &copier{Source: s, session: &session{giveUp: giveUp, recording: true}}
	before, err := s.Check(ctx)
	if err == nil {
		err = s.betweenCommits(ctx, c.begin)
	}
	if err != nil {
		return err
	}
	// The room must come back also while a write to a stalled reader blocks.
	ended := make(chan struct{})
	context.AfterFunc(ctx, func() {
		defer close(ended)
		s.end(c.session, nil)
	})
	defer func() {
		giveUp(nil)
		<-ended
	}()

	if c.out, err = newFrameWriter(to); err != nil {
		return err
	}
	end, err := c.copyAll(ctx, node, before)
	// Whatever was read after the backup was given up may be incomplete.
	if cause := context.Cause(ctx); cause != nil && (err == nil || !errors.Is(cause, context.Canceled)) {
		err = cause
	}
	if err != nil {
		giveUp(err)
		_ = c.out.write(failureFrame, []byte(redact.Secrets(err.Error()))) // The reader may be what failed.
		return err
	}
	return c.out.writeJSON(endFrame, end)
}

func (c *copier) begin() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running != nil {
		return ErrBusy
	}
	c.running = c.session
	return nil
}

func (c *copier) copyAll(ctx context.Context, node string, before queue.Health) (end footer, err error) {
	if err := c.out.writeJSON(headerFrame, header{Node: node}); err != nil {
		return end, err
	}
	if err := c.scan(ctx); err != nil {
		return end, err
	}
	if end, err = c.endScan(ctx); err != nil {
		return end, err
	}
	if err := c.copyStates(ctx); err != nil {
		return end, err
	}
	return end, checkSameRun(ctx, c.Maintainable, before)
}

func checkSameRun(ctx context.Context, store queue.Backend, before queue.Health) error {
	after, err := store.Check(ctx)
	if err == nil && (after.Identity != before.Identity || after.Run != before.Run) {
		return errors.New("the store restarted meanwhile, and may have lost writes")
	}
	return err
}

func (c *copier) scan(ctx context.Context) error {
	lanes, err := c.records.Lanes(ctx)
	if err != nil {
		return err
	}
	for _, lane := range slices.Sorted(maps.Keys(lanes)) {
		if err := c.scanPages(ctx, readLane(c.records, lane)); err != nil {
			return err
		}
	}
	tables, err := c.Tables(ctx)
	if err != nil {
		return err
	}
	for _, table := range tables {
		if err := c.scanPages(ctx, readTable(c.records, table)); err != nil {
			return err
		}
	}
	return nil
}

// pageReader returns the records of a lane or a table that follow one, as the ops that would make them.
type pageReader func(ctx context.Context, after queue.Op, limit int) ([]queue.Op, error)

func readLane(store queue.Store, lane string) pageReader {
	return func(ctx context.Context, after queue.Op, limit int) (ops []queue.Op, _ error) {
		entries, err := store.Read(ctx, lane, after.Seq, limit)
		for _, entry := range entries {
			ops = append(ops, queue.Op{Verb: queue.Append, In: lane, Seq: entry.Seq, Value: entry.Value})
		}
		return ops, err
	}
}

func readTable(store queue.Store, table string) pageReader {
	return func(ctx context.Context, after queue.Op, limit int) (ops []queue.Op, _ error) {
		rows, err := store.Scan(ctx, table, "", after.Key, limit)
		for _, row := range rows {
			ops = append(ops, queue.Op{Verb: queue.Put, In: table, Key: row.Key, Value: row.Value})
		}
		return ops, err
	}
}

func (c *copier) scanPages(ctx context.Context, read pageReader) error {
	var (
		last queue.Op
		body []byte
	)
	for limit := 4; ; limit = max(1, min(maxPage, 2*limit, limit*pageBytes/(len(body)+1))) {
		ops, err := read(ctx, last, limit)
		if err != nil || len(ops) == 0 {
			return err
		}
		body, last = body[:0], ops[len(ops)-1]
		for _, op := range ops {
			if _, damaged := queue.Damaged(op.Value); !damaged {
				body = appendOp(body, op)
			} else if err := c.out.writeJSON(damageFrame, damageOf(op)); err != nil {
				return err
			}
		}
		if err := c.out.write(scannedFrame, body); err != nil {
			return err
		}
		// A busy lane has no end, but its newer entries are among the changes.
		if firstSeq, err := c.writeChanges(); err != nil || firstSeq > 0 && last.Seq >= firstSeq {
			return err
		}
	}
}

func damageOf(op queue.Op) Damage {
	if op.Verb == queue.Append {
		return Damage{Lane: op.In, Seq: op.Seq}
	}
	return Damage{Table: op.In, Key: op.Key}
}

func (c *copier) writeChanges() (firstSeq uint64, _ error) {
	c.mu.Lock()
	changes, firstSeq := c.session.changes, c.session.firstSeq
	c.session.changes = nil
	c.mu.Unlock()
	if len(changes) == 0 {
		return firstSeq, nil
	}
	return firstSeq, c.out.write(changedFrame, changes)
}

// endScan is the moment that the backup shows.
func (c *copier) endScan(ctx context.Context) (end footer, _ error) {
	err := c.betweenCommits(ctx, func() error {
		c.mu.Lock()
		c.session.recording, c.session.wantsAll = false, true
		c.mu.Unlock()
		lanes, err := c.records.Lanes(ctx)
		end = footer{At: time.Now().UTC(), Deliveries: countDeliveries(lanes)}
		return err
	})
	return end, err
}

func countDeliveries(lanes map[string]int) (total int) {
	for lane, count := range lanes {
		if stage, _ := record.SplitLane(lane); stage != record.GlobalStage {
			total += count
		}
	}
	return total
}

func (c *copier) copyStates(ctx context.Context) error {
	ids, err := c.listStates(ctx)
	for err == nil && len(ids) > 0 {
		var id string
		if id, ids = c.nextState(ids); id == "" {
			break
		}
		err = cmp.Or(ctx.Err(), c.copyState(ctx, id))
		c.mu.Lock()
		delete(c.session.uncopied, id)
		c.mu.Unlock()
		c.release(id)
	}
	return err
}

// listStates leaves out those that are still arriving, which a restored node asks for again.
func (c *copier) listStates(ctx context.Context) ([]string, error) {
	var rest plan
	listed := map[string]struct{}{}
	err := c.states.Walk(ctx, func(info state.Info) error {
		if info.Digest == "" {
			if _, err := c.states.Stat(ctx, info.ID); !errors.Is(err, state.ErrCorrupt) {
				return nil
			}
		}
		listed[info.ID] = struct{}{}
		if rest.Bytes += info.Size; len(listed)%listedPerFrame == 0 {
			return c.out.writeJSON(planFrame, rest)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	ids := slices.Sorted(maps.Keys(listed))
	c.mu.Lock()
	c.session.wantsAll, c.session.uncopied = false, listed
	c.mu.Unlock()
	c.releaseAll()
	// These waited, so that no slow reader draws out the time in which every deletion is delayed.
	if _, err := c.writeChanges(); err != nil {
		return nil, err
	}
	rest.Final = true
	return ids, c.out.writeJSON(planFrame, rest)
}

// nextState prefers a state that is only kept for the backup, so that its room comes back soon.
func (c *copier) nextState(ids []string) (next string, rest []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id := range c.delayed {
		if _, uncopied := c.session.uncopied[id]; uncopied {
			return id, ids
		}
	}
	for i, id := range ids {
		if _, uncopied := c.session.uncopied[id]; uncopied {
			return id, ids[i+1:]
		}
	}
	return "", nil
}

func (c *copier) copyState(ctx context.Context, id string) error {
	info, err := c.states.Stat(ctx, id)
	if errors.Is(err, state.ErrNotFound) || err == nil && info.Digest == "" {
		// Its deletion was under way when the scan ended, so nothing refers to it.
		return nil
	}
	if err == nil {
		err = c.out.writeJSON(stateFrame, info)
	}
	digest := sha256.New()
	if err == nil {
		chunks := &chunker{out: c.out, buffer: c.chunk[:0]}
		err = cmp.Or(c.states.Read(ctx, id, 0, info.Size, io.MultiWriter(digest, chunks)), chunks.flush())
	}
	switch {
	case isLost(err) && c.isAbsent(ctx, id):
		return nil
	case isLost(err), err == nil && info.Digest != fmt.Sprintf("sha256:%x", digest.Sum(nil)):
		return c.out.writeJSON(damageFrame, Damage{State: id})
	case err != nil:
		return err
	}
	return c.out.write(sealFrame, nil)
}

func (c *copier) isAbsent(ctx context.Context, id string) bool {
	_, err := c.states.Stat(ctx, id)
	return errors.Is(err, state.ErrNotFound)
}

// chunker writes a frame for each chunk, whatever the pieces in which a store gives them.
type chunker struct {
	out    *frameWriter
	buffer []byte
}

func (c *chunker) Write(data []byte) (int, error) {
	for rest := data; len(rest) > 0; {
		size := min(len(rest), state.ChunkSize-len(c.buffer))
		if c.buffer, rest = append(c.buffer, rest[:size]...), rest[size:]; len(c.buffer) == state.ChunkSize {
			if err := c.flush(); err != nil {
				return 0, err
			}
		}
	}
	return len(data), nil
}

func (c *chunker) flush() error {
	chunk := c.buffer
	if c.buffer = chunk[:0]; len(chunk) == 0 {
		return nil
	}
	return c.out.write(chunkFrame, chunk)
}
