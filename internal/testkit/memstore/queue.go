package memstore

import (
	"bytes"
	"context"
	"slices"
	"strings"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

func (h *handle) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	if err := storerules.CheckOps(ops); err != nil {
		return err
	}
	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var hook CommitHook
	if err := h.use(ctx, func(s *Store) error { hook = s.hook; return nil }); err != nil {
		return err
	}
	apply := func() error {
		return h.use(context.WithoutCancel(ctx), func(s *Store) error { return s.commit(ops, freeing) })
	}
	if hook == nil {
		return apply()
	}
	shown := slices.Clone(ops)
	for i, op := range ops {
		shown[i].Value = plain(queue.Record{In: op.In, Key: op.Key, Value: op.Value})
	}
	return hook(shown, func() error {
		err := apply()
		for i := range ops {
			shown[i].Seq = ops[i].Seq
		}
		return err
	})
}

func (s *Store) commit(ops []queue.Op, freeing bool) error {
	if !freeing {
		// Like a store that copies on write, it needs room for all that it
		// writes before it gains any from what it removes.
		var written int
		for _, op := range ops {
			written += len(op.Key) + len(op.Value)
		}
		if err := s.checkRoom(int64(written)); err != nil {
			return err
		}
	}
	for i := range ops {
		if op := &ops[i]; op.Verb == queue.Put || op.Verb == queue.Delete {
			s.changeRow(op)
		} else {
			s.changeEntry(op)
		}
	}
	return nil
}

func (s *Store) changeEntry(op *queue.Op) {
	l := s.lanes[op.In]
	if l == nil {
		l = &tree[uint64]{}
		s.lanes[op.In] = l
	}
	if op.Verb == queue.Append {
		s.lastSeq++
		op.Seq = s.lastSeq
	}
	old, found := l.get(op.Seq)
	s.used -= int64(len(old))
	if op.Verb == queue.Remove {
		l.delete(op.Seq)
	} else if found || op.Verb == queue.Append {
		l.put(op.Seq, bytes.Clone(op.Value))
		s.used += int64(len(op.Value))
	}
}

func (s *Store) changeRow(op *queue.Op) {
	table := s.tables[op.In]
	if table == nil {
		table = &tree[string]{}
		s.tables[op.In] = table
	}
	if old, found := table.get(op.Key); found {
		s.used -= int64(len(op.Key) + len(old))
	}
	if op.Verb == queue.Delete {
		table.delete(op.Key)
		return
	}
	table.put(op.Key, bytes.Clone(op.Value))
	s.used += int64(len(op.Key) + len(op.Value))
}

func (h *handle) Read(ctx context.Context, lane string, after uint64, limit int) (entries []queue.Entry, err error) {
	err = h.use(ctx, func(s *Store) error {
		entries = s.read(lane, after, limit)
		return nil
	})
	return entries, err
}

func (s *Store) read(lane string, after uint64, limit int) (entries []queue.Entry) {
	for seq, value := range s.lanes[lane].from(after) {
		if len(entries) >= limit {
			break
		}
		if seq != after {
			entries = append(entries, queue.Entry{Seq: seq, Value: bytes.Clone(value)})
		}
	}
	return entries
}

func (h *handle) Lanes(ctx context.Context) (counts map[string]int, err error) {
	err = h.use(ctx, func(s *Store) error {
		counts = map[string]int{}
		for name, l := range s.lanes {
			if l.size > 0 {
				counts[name] = l.size
			}
		}
		return nil
	})
	return counts, err
}

func (h *handle) Get(ctx context.Context, table, key string) (value []byte, found bool, err error) {
	err = h.use(ctx, func(s *Store) error {
		value, found = s.tables[table].get(key)
		return nil
	})
	return bytes.Clone(value), found, err
}

func (h *handle) Scan(ctx context.Context, table, prefix, after string, limit int) (rows []queue.Row, err error) {
	err = h.use(ctx, func(s *Store) error {
		rows = s.scan(table, prefix, after, limit)
		return nil
	})
	return rows, err
}

func (s *Store) scan(table, prefix, after string, limit int) (rows []queue.Row) {
	for key, value := range s.tables[table].from(max(prefix, after)) {
		if len(rows) >= limit || !strings.HasPrefix(key, prefix) {
			break
		}
		if key != after {
			rows = append(rows, queue.Row{Key: key, Value: bytes.Clone(value)})
		}
	}
	return rows
}
