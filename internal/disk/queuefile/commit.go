package queuefile

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// Commit applies ops that storerules has passed, all or none. After state.ErrFull none were.
func (f *File) Commit(ops []queue.Op) error {
	return f.write(func(s *snapshot) (func(*change) error, error) {
		paths := newPathCheck(s)
		defer paths.release()
		for i := range ops {
			if ops[i].Verb == queue.Append {
				f.lastSeq++
				ops[i].Seq = f.lastSeq
			}
			if err := paths.check(&ops[i]); err != nil {
				return nil, err
			}
		}
		return func(c *change) error {
			for i := range ops {
				if err := c.apply(ops[i].Verb, recordOf(&ops[i])); err != nil {
					return err
				}
			}
			return nil
		}, nil
	})
}

// SetFormat changes the version. A file that leaves format 1 gets its tally in the same commit.
func (f *File) SetFormat(format queue.Format) error {
	return f.write(func(s *snapshot) (func(*change) error, error) {
		found, rows := s.tally, map[place]uint64{}
		if !s.tallied() {
			all, err := surveyCommit(s.pages.file, s.meta, func(r queue.Record) error { rows[placeOf(r)]++; return nil })
			if err != nil {
				return nil, err
			}
			if found = all.found; all.err() != nil {
				return nil, all.err()
			}
		}
		return func(c *change) error {
			c.format, c.tally = format, found
			for in, count := range rows {
				b, err := c.bucket(in, true)
				if err == nil {
					err = b.SetSequence(count)
				}
				if err != nil {
					return err
				}
			}
			return nil
		}, nil
	})
}

// write makes one commit. prepare checks the pages that it needs, and any error of it is damage.
func (f *File) write(prepare func(*snapshot) (apply func(*change) error, _ error)) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	before, err := f.acquire()
	if err != nil {
		return err
	}
	before.readers.Done() // Only a writer could end its use.
	f.lastSeq = max(f.lastSeq, before.lastSeq)
	apply, err := prepare(before)
	if err == nil {
		err = before.checkUnchanged()
	}
	if err != nil {
		return f.damaged(err)
	}
	f.previous.awaitReaders()
	exists, commitErr := f.update(before.header, apply)
	if _, damaged := errors.AsType[*DamageError](commitErr); damaged {
		return commitErr
	}
	after, err := loadSnapshot(f.handle)
	switch {
	case err != nil:
		return f.damaged(err)
	case after.meta != before.meta:
		// If it was the last sync that failed, the commit shows all the same.
		after.places = before.places.with(exists)
		f.publish(after)
	case commitErr == nil:
		return f.damaged(errMeta)
	case system.IsFull(commitErr):
		return fmt.Errorf("%w: %w", state.ErrFull, commitErr)
	}
	return errors.Join(commitErr, f.checkPresent())
}

// checkUnchanged looks at the pages that every commit needs.
func (s *snapshot) checkUnchanged() error {
	if m, _ := newestMeta(s.pages.file); m != s.meta {
		return errMeta
	}
	if list, _ := s.pages.loadFreeList(s.meta.freeList); !bytes.Equal(list, s.pages.free) {
		return s.freeListChanged()
	}
	r, err := s.pages.loadRoot(s.meta.root)
	if err == nil && (r.lanes.root != s.lanes.root || r.tables.root != s.tables.root) {
		return fmt.Errorf("page %d has been overwritten, and it is the root", s.meta.root)
	}
	return err
}

// update survives damage that came after the check, such as a file that is cut under bbolt's map of it.
func (f *File) update(h header, apply func(*change) error) (exists places, err error) {
	var tx *bbolt.Tx
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = f.damaged(fmt.Errorf("bbolt cannot write to it (%v)", cause))
			f.abandon(tx)
		}
	}()
	if tx, err = f.db.Begin(true); err != nil {
		return nil, err
	}
	c := newChange(tx, h)
	if err = apply(c); err == nil {
		err = c.finish()
	}
	if err != nil {
		return nil, errors.Join(err, tx.Rollback())
	}
	return c.exists, tx.Commit()
}

// abandon ends a transaction that has panicked. If that cannot be done, closing bbolt would wait for ever.
func (f *File) abandon(tx *bbolt.Tx) {
	db := f.db
	f.db = nil
	defer func() { _ = recover() }()
	if tx != nil {
		_ = tx.Rollback() // It may be closed already.
		f.db = db
	}
}
