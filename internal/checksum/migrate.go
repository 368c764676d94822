package checksum

import (
	"context"
	"errors"
	"time"

	"databelt.dev/databelt/internal/queue"
)

const (
	// A commit of the migration has up to batchRecords, and little more than batchBytes.
	batchRecords = 256
	batchBytes   = 1 << 20
	// workPerCheck leaves the caller of Check the time to notice other trouble.
	workPerCheck = 500 * time.Millisecond
	logEvery     = 10 * time.Second
	// Redis keeps an entry's old value beside its new one, so the migration leaves a quarter of the store to events, up to this.
	mostKeptFree = 256 << 20
)

var errNoRoom = errors.New("the store is nearly full")

// migration is one pass over a store. It keeps no progress in the store: each
// record shows whether it is sealed, so a pass after a kill only reads those again.
type migration struct {
	// run is that of the store. In another, records that were sealed may be unsealed again.
	run    string
	cursor *queue.Cursor
	sealed int
	logged time.Time
	paused bool
}

// fence makes the first release refuse the store, before that has any record which it could not read.
func (s *store) fence(ctx context.Context) error {
	format, err := s.Format(ctx)
	if err == nil && format == queue.Format1 {
		s.migration = nil
		err = s.SetFormat(ctx, queue.FormatMigrating)
	}
	s.fenced.Store(err == nil)
	return err
}

func (s *store) Check(ctx context.Context) (queue.Health, error) {
	health, err := s.Maintainable.Check(ctx)
	if err != nil {
		return health, err
	}
	format, err := s.Format(ctx)
	if err != nil || format == queue.Format2 {
		return health, err
	}
	if err := s.inTurn(ctx, func() error { return s.fence(ctx) }); err != nil {
		return health, err
	}
	// A step that fails does not fail the check. A store that is too full to migrate
	// must still work, since that is how it gets room.
	for start, more := time.Now(), true; err == nil && more && time.Since(start) < workPerCheck; {
		err = s.inTurn(ctx, func() error { more = s.migrate(ctx, health); return nil })
	}
	return health, err
}

// migrate takes one step, and says whether another can follow at once.
func (s *store) migrate(ctx context.Context, health queue.Health) (more bool) {
	if s.migration == nil || s.migration.run != health.Run {
		s.migration = &migration{run: health.Run, logged: time.Now()}
		s.log.Info("upgrading the store to format 2, which adds checksums; the first release can no longer open it")
	}
	m := s.migration
	done, err := false, errNoRoom
	if health.Free >= min(health.Total/4, mostKeptFree) {
		done, err = s.step(ctx, m)
	}
	switch {
	case err != nil && !m.paused:
		s.log.Warn("the upgrade of the store waits, and will go on by itself", "records", m.sealed, "error", err)
	case done:
		s.migration = nil
		s.log.Info("upgraded the store to format 2", "records", m.sealed)
	case err == nil && time.Since(m.logged) >= logEvery:
		m.logged = time.Now()
		s.log.Info("still upgrading the store", "records", m.sealed)
	}
	m.paused = m.paused || err != nil
	return err == nil && !done && s.migration != nil
}

func (s *store) step(ctx context.Context, m *migration) (done bool, _ error) {
	if m.cursor == nil {
		cursor, err := queue.NewCursor(ctx, s.Maintainable)
		if err != nil {
			return false, err
		}
		m.cursor = cursor
	}
	if !m.cursor.Done() {
		return false, m.cursor.Next(ctx, batchRecords, func(records []queue.Record) error { return s.sealAll(ctx, m, records) })
	}
	health, err := s.Maintainable.Check(ctx)
	if err != nil {
		return false, err
	}
	if health.Run != m.run {
		s.migration = nil
		return false, nil
	}
	err = s.SetFormat(ctx, queue.Format2)
	return err == nil, err
}

// sealAll leaves a marked record as it is, so that one which was damaged since gets no fresh checksum.
func (s *store) sealAll(ctx context.Context, m *migration, records []queue.Record) error {
	var ops []queue.Op
	size := 0
	for i, r := range records {
		if !marked(r.Value) {
			ops, size = append(ops, r.Replace(Seal(r))), size+len(r.Value)
		}
		if len(ops) > 0 && (size >= batchBytes || i == len(records)-1) {
			if err := s.raw.Commit(ctx, ops, false); err != nil {
				return err
			}
			m.sealed += len(ops)
			ops, size = nil, 0
		}
	}
	return nil
}
