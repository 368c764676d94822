package queuefile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"strings"
	"sync"

	"databelt.dev/databelt/internal/queue"
)

// snapshot is one commit. Its pages stay as they are during the next commit, but not during
// the one after, which therefore waits for its readers.
type snapshot struct {
	pages pages
	meta  meta
	root
	handle *os.File
	// places has the lanes and tables that exist. Were a name damaged, all its records would seem absent.
	places  places
	readers sync.WaitGroup
	// buckets has, by place, those that have been looked up.
	buckets sync.Map
}

// places is never changed, as snapshots share it.
type places map[place]bool

// with returns the set after changes, which say for some places whether they exist.
func (p places) with(changes places) places {
	changed := p
	for in, exists := range changes {
		if exists != p[in] {
			changed = maps.Clone(p)
			break
		}
	}
	for in, exists := range changes {
		if exists && !p[in] {
			changed[in] = true
		} else if !exists && p[in] {
			delete(changed, in)
		}
	}
	return changed
}

var errName = errors.New("the name of a lane or table is not what was written")

func loadSnapshot(file *os.File) (_ *snapshot, err error) {
	m, _ := newestMeta(file)
	s := &snapshot{pages: pages{file: file, count: m.pages}, meta: m, handle: file}
	if s.root, err = s.pages.loadRoot(m.root); err != nil {
		return nil, err
	}
	if m.freeList == noFreeList {
		return s, nil
	}
	if s.pages.free, err = s.pages.loadFreeList(m.freeList); err != nil {
		return nil, s.freeListChanged()
	}
	return s, nil
}

func (s *snapshot) freeListChanged() error {
	return fmt.Errorf("page %d has been overwritten, and it is the list of free pages", s.meta.freeList)
}

func (s *snapshot) awaitReaders() {
	if s != nil {
		s.readers.Wait()
	}
}

// bucket returns an empty one for a lane or table that does not exist.
func (s *snapshot) bucket(in place) (bucket, error) {
	if known, ok := s.buckets.Load(in); ok {
		return known.(bucket), nil
	}
	b, found, err := s.pages.child(s.family(in.lane), bucketName(in.name))
	if err == nil && found != s.places[in] {
		err = errName
	}
	if err == nil {
		s.buckets.Store(in, b)
	}
	return b, err
}

func (f *File) publish(s *snapshot) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.previous, f.current = f.current, s
}

func (f *File) acquire() (*snapshot, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failure != nil {
		return nil, f.failure
	}
	f.current.readers.Add(1)
	return f.current, nil
}

// view takes any error of read for damage.
func (f *File) view(ctx context.Context, read func(*snapshot) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s, err := f.acquire()
	if err != nil {
		return err
	}
	defer s.readers.Done()
	if err := read(s); err != nil {
		return f.damaged(err)
	}
	return nil
}

// iterate visits records from a key on, while visit returns true. A value is good only during its visit.
func (f *File) iterate(ctx context.Context, in place, from []byte, visit func(queue.Record) bool) error {
	return f.view(ctx, func(s *snapshot) error {
		b, err := s.bucket(in)
		if err == nil {
			err = walker{pages: s.pages}.walk(b, from, func(e element) error {
				r, ok := in.record(e)
				if !ok || r.Seq > s.lastSeq {
					return errors.New("a key is not what was written")
				}
				if !visit(r) {
					return errStop
				}
				return nil
			})
		}
		if err != nil {
			return fmt.Errorf("%w, in %s", err, in)
		}
		return nil
	})
}

// Read is that of a queue.Store.
func (f *File) Read(ctx context.Context, lane string, after uint64, limit int) (entries []queue.Entry, err error) {
	if limit <= 0 || after == math.MaxUint64 {
		return nil, nil
	}
	err = f.iterate(ctx, place{true, lane}, seqKey(after+1), func(r queue.Record) bool {
		entries = append(entries, queue.Entry{Seq: r.Seq, Value: bytes.Clone(r.Value)})
		return len(entries) < limit
	})
	return entries, err
}

// Get is that of a queue.Store.
func (f *File) Get(ctx context.Context, table, key string) (value []byte, found bool, err error) {
	err = f.iterate(ctx, place{name: table}, []byte(key), func(nearest queue.Record) bool {
		if found = nearest.Key == key; found {
			value = bytes.Clone(nearest.Value)
		}
		return false
	})
	return value, found, err
}

// Scan is that of a queue.Store.
func (f *File) Scan(ctx context.Context, table, prefix, after string, limit int) (rows []queue.Row, err error) {
	if limit <= 0 {
		return nil, nil
	}
	err = f.iterate(ctx, place{name: table}, []byte(max(prefix, after+"\x00")), func(r queue.Record) bool {
		if !strings.HasPrefix(r.Key, prefix) {
			return false
		}
		rows = append(rows, queue.Row{Key: r.Key, Value: bytes.Clone(r.Value)})
		return len(rows) < limit
	})
	return rows, err
}

func (s *snapshot) eachBucket(lanes bool, visit func(in place, b bucket) error) error {
	return walker{pages: s.pages}.walk(s.family(lanes), nil, func(e element) error {
		b, err := e.bucket()
		if err != nil {
			return fmt.Errorf("the bucket %q %w", e.key, err)
		}
		return visit(place{lanes, string(e.key[1:])}, b)
	})
}

// findPlaces is for a file that has just been checked.
func (s *snapshot) findPlaces() error {
	s.places = places{}
	add := func(in place, _ bucket) error { s.places[in] = true; return nil }
	return errors.Join(s.eachBucket(true, add), s.eachBucket(false, add))
}

func (f *File) eachBucket(ctx context.Context, lanes bool, visit func(name string, b bucket)) error {
	return f.view(ctx, func(s *snapshot) error {
		return s.eachBucket(lanes, func(in place, b bucket) error {
			if !s.places[in] {
				return errName
			}
			visit(in.name, b)
			return nil
		})
	})
}

// Lanes is that of a queue.Store.
func (f *File) Lanes(ctx context.Context) (map[string]int, error) {
	counts := map[string]int{}
	return counts, f.eachBucket(ctx, true, func(name string, b bucket) { counts[name] = int(b.sequence) })
}

// Tables is that of a queue.Maintainable.
func (f *File) Tables(ctx context.Context) (names []string, err error) {
	err = f.eachBucket(ctx, false, func(name string, _ bucket) { names = append(names, name) })
	return names, err
}

// Format is that of a queue.Maintainable.
func (f *File) Format(ctx context.Context) (format queue.Format, err error) {
	err = f.view(ctx, func(s *snapshot) error { format = s.format; return nil })
	return format, err
}
