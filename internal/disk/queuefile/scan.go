package queuefile

import (
	"bytes"
	"encoding/binary"
	"io"
	"maps"
	"slices"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
)

const (
	// maxRun is more pages than the longest leaf of entries takes.
	maxRun = 64
	sector = 4096
)

// scanner reads records from pages in the order of the file, with no help from the tree.
type scanner struct {
	pages pages
	size  int64
	root  uint64
	skip  bitset
	guess func(value []byte) []string
	visit func(Found) error
	// names has those of the lanes and tables that any page tells of, and last the one that matched last.
	names []string
	last  string
	page  uint64
}

func newScanner(v *Salvage, guess func([]byte) []string, skip bitset, visit func(Found) error) *scanner {
	s := &scanner{pages: v.survey.pages, size: v.size, root: v.survey.meta.root, skip: skip, guess: guess, visit: visit}
	names := map[string]bool{}
	for id := uint64(firstPage); s.inFile(id); id++ {
		p, err := s.pages.load(id)
		for i := 0; err == nil && p.leaf && i < p.count; i++ {
			if e := p.element(i); e.isBucket && e.key[0] == '/' {
				names[string(e.key[1:])] = true
			}
		}
		p.release()
	}
	s.names = slices.Sorted(maps.Keys(names))
	return s
}

func (s *scanner) inFile(id uint64) bool { return id < s.pages.count && int64(id)*pageSize < s.size }

func (s *scanner) scan() (err error) {
	for s.page = firstPage; err == nil && s.inFile(s.page); {
		if s.skip.has(s.page) || s.page == s.root {
			s.page++
		} else if p, loadErr := s.pages.load(s.page); loadErr == nil {
			err = s.wholePage(p)
			s.page += p.span()
			p.release()
		} else {
			run := s.readRun()
			err = s.brokenPages(run)
			s.page += uint64(len(run)) / pageSize
		}
	}
	return err
}

// place finds where a record belongs, by trying names until its checksum matches.
func (s *scanner) place(e element) (r queue.Record, found bool) {
	matches := func(name string) bool {
		for _, lane := range []bool{true, false} {
			if r, found = (place{lane, name}).record(e); found && checksum.Whole(r) {
				s.last = name
				return true
			}
		}
		return false
	}
	if len(e.value) < checksum.Overhead || e.value[0] != checksum.Mark {
		return r, false
	}
	found = matches(s.last) || slices.ContainsFunc(s.guess(e.value), matches) || slices.ContainsFunc(s.names, matches)
	return r, found
}

func (s *scanner) unplaced(e element) error {
	r, _ := place{lane: len(e.key) == 8 && e.key[0] == 0}.record(e)
	return s.visit(Found{Record: r, Page: s.page})
}

func (s *scanner) wholePage(p page) (err error) {
	for i := 0; err == nil && p.leaf && i < p.count; i++ {
		e := p.element(i)
		// The flag may be what is damaged, so it counts only for something that is no record.
		flagged := e.isBucket
		e.isBucket = false
		if r, found := s.place(e); found {
			err = s.visit(Found{Record: r})
		} else if flagged || e.key[0] == '/' && isZero(e.value[:min(len(e.value), 8)]) {
			err = s.inlineBucket(e)
		} else {
			err = s.unplaced(e)
		}
	}
	return err
}

func (s *scanner) inlineBucket(e element) error {
	if len(e.value) <= bucketHeaderSize {
		return nil
	}
	e.isBucket = true
	if b, err := e.bucket(); err == nil {
		return s.wholePage(b.inline)
	}
	return s.brokenPages(e.value[bucketHeaderSize:])
}

// readRun returns a broken page and those after it that may be its rest. What cannot be read is zeros.
func (s *scanner) readRun() []byte {
	count := uint64(1)
	for ; count < maxRun && s.inFile(s.page+count) && !s.skip.has(s.page+count); count++ {
		if p, err := s.pages.load(s.page + count); err == nil {
			p.release()
			break
		}
	}
	run := make([]byte, count*pageSize)
	for at, file := 0, io.NewSectionReader(s.pages.file, int64(s.page)*pageSize, int64(len(run))); at < len(run); at += sector {
		_, _ = file.ReadAt(run[at:at+sector], int64(at))
	}
	return run
}

// brokenPages saves the records whose elements are right, and then searches the rest for entries.
// It blanks what it has saved, so that nothing is saved twice and no event's data passes for a record.
func (s *scanner) brokenPages(data []byte) error {
	data = bytes.Clone(data)
	for start := 0; start < len(data); start += pageSize {
		if err := s.brokenLeaf(data[start:]); err != nil {
			return err
		}
	}
	return s.searchEntries(data)
}

func (s *scanner) brokenLeaf(data []byte) (err error) {
	for i := 0; err == nil && headerSize+(i+1)*elementSize <= min(len(data), pageSize); i++ {
		start, keyEnd, end := extent(data, true, i)
		if keyEnd == start || end > uint64(len(data)) {
			continue
		}
		e := element{key: data[start:keyEnd], value: data[keyEnd:end]}
		if r, found := s.place(e); found {
			err = s.visit(Found{Record: r})
			clear(data[start:end])
			continue
		}
		e.isBucket = true
		if b, bucketErr := e.bucket(); bucketErr == nil && b.root == 0 && e.key[0] == '/' {
			err = s.wholePage(b.inline)
			clear(data[start:end])
		}
	}
	return err
}

// searchEntries finds entries by how they start: a Seq, and the mark of a checksum. Each ends where a later one starts.
func (s *scanner) searchEntries(data []byte) error {
	var starts []int
	for at := 0; at+8 < len(data); at++ {
		if seq := binary.BigEndian.Uint64(data[at:]); data[at+8] == checksum.Mark && seq > 0 && seq < maxSeq {
			starts = append(starts, at)
		}
	}
	starts = append(starts, len(data))
	for i := 0; i+1 < len(starts); i++ {
		entry := func(end int) element {
			return element{key: data[starts[i] : starts[i]+8], value: data[starts[i]+8 : max(end, starts[i]+8)]}
		}
		r, found := queue.Record{}, false
		// An event's data may look like the start of an entry.
		for next := i + 1; !found && next < min(i+8, len(starts)); next++ {
			if r, found = s.place(entry(starts[next])); !found {
				r, found = s.place(entry(len(bytes.TrimRight(data[:starts[next]], "\x00"))))
			}
			if found {
				i = next - 1
			}
		}
		var err error
		if found {
			err = s.visit(Found{Record: r})
		} else {
			err = s.unplaced(entry(starts[i+1]))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
