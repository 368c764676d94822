package queuefile

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/queue"
)

// Salvage reads what can be read of a file in any state. It changes nothing until Rebuild.
type Salvage struct {
	// Problems are those of the file's structure. A record's own checksum is for the caller to check.
	Problems []string
	Format   queue.Format
	// Expected is the number of records that were written, or -1 if that is lost.
	Expected int
	// Lanes and Tables have the number of records that each says it has.
	Lanes, Tables map[string]int

	path   string
	handle *os.File
	size   int64
	survey *survey
	header header
}

// Found is a record as it is stored.
type Found struct {
	// In is empty if the record's place could not be worked out. Page then says where it was.
	queue.Record
	Page uint64
	// Doubtful is set if the record may be left over from earlier, such as a delivery that is finished.
	Doubtful bool
}

// ErrEmpty is the error of OpenSalvage for a file with nothing in it.
var ErrEmpty = errors.New("is empty")

// OpenSalvage locks a file and surveys it.
func OpenSalvage(path string) (*Salvage, error) {
	handle, info, err := lock(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	if isEmpty(handle, info) {
		return nil, errors.Join(ErrEmpty, handle.Close())
	}
	s, mend, err := surveyFile(handle, info.Size())
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	v := &Salvage{path: path, handle: handle, size: info.Size(), survey: s, Lanes: map[string]int{}, Tables: map[string]int{}}
	for _, problem := range append(slices.Clone(s.problems), s.freeListErr) {
		if problem != nil {
			v.Problems = append(v.Problems, problem.Error())
		}
	}
	if mend && len(v.Problems) == 0 {
		v.Problems = []string{errMeta.Error()}
	}
	for in, count := range s.claimed {
		if in.lane {
			v.Lanes[in.name] = count
		} else {
			v.Tables[in.name] = count
		}
	}
	v.header, v.Expected = s.bestHeader(), -1
	v.Format = v.header.format
	switch {
	case s.doubtsCommit:
	case s.rootErr == nil && s.root.tallied():
		v.Expected = int(s.root.records)
	case len(s.problems) == 0:
		v.Expected = int(s.found.records)
	}
	return v, nil
}

// bestHeader falls back on an earlier commit's. That may be behind, so it leaves room above its last Seq.
func (s *survey) bestHeader() header {
	if s.rootErr == nil {
		return s.root.header
	}
	h := header{format: queue.FormatMigrating, identity: cmp.Or(s.root.identity, rand.Text())}
	if s.meta.freeList != noFreeList && s.meta.root != 0 {
		h.format = queue.Format2
	}
	if earlier := s.pages.rootsAfter(0); len(earlier) > 0 {
		h = earlier[0].header
	}
	h.lastSeq += 1 << 32
	return h
}

// Records visits all that is left, those that are doubtful last. A value is good only during its visit.
// guess returns lanes and tables that a value may belong to, for when their names are lost.
//
// If the tree is broken, the free list says which pages are in use, and each record's checksum
// says where it belongs. If that cannot be done either, what the tree does not reach is doubtful.
func (v *Salvage) Records(guess func(value []byte) []string, visit func(Found) error) error {
	s := v.survey
	unused, listErr := s.unused()
	treeIsRight := s.exact() || s.err() == nil
	if !treeIsRight && listErr == nil && v.Format == queue.Format2 {
		return newScanner(v, guess, unused, visit).scan()
	}
	seen := bitset{}
	_, err := surveyCommit(v.handle, s.meta, func(r queue.Record) error {
		if len(s.gaps) > 0 {
			seen.add(r.Seq)
		}
		return visit(Found{Record: r})
	})
	if err != nil || len(s.gaps) == 0 {
		return err
	}
	skip := bitset{}
	for _, set := range []bitset{unused, s.reached} {
		for word, bits := range set {
			skip[word] |= bits
		}
	}
	return newScanner(v, guess, skip, func(found Found) error {
		r := found.Record
		if r.IsEntry() && seen.has(r.Seq) || r.In == "" && v.Format == queue.Format2 || !slices.ContainsFunc(s.gaps, func(g gap) bool { return g.has(r) }) {
			return nil
		}
		seen.add(r.Seq)
		found.Doubtful = true
		return visit(found)
	}).scan()
}

// Rebuild replaces the file by one with the records that fill puts, as they are to be stored.
// The old file stays, under the name aside. Until the last step, a crash leaves it in use too.
func (v *Salvage) Rebuild(aside string, fill func(put func(queue.Record) error) error) error {
	h := v.header
	if h.format == queue.Format1 {
		h.format = queue.FormatMigrating
	}
	if err := build(v.path, h, func(b *builder) error { return fill(b.put) }); err != nil {
		return err
	}
	if os.Link(v.path, aside) != nil {
		// Some file systems have no links.
		if err := v.copyTo(aside); err != nil {
			return errors.Join(err, os.Remove(v.path+newSuffix))
		}
	}
	if err := system.SyncFolder(filepath.Dir(aside)); err != nil {
		return err
	}
	handle, err := install(v.path, v.handle)
	if err != nil {
		return err
	}
	v.Close()
	v.handle = handle
	return nil
}

func (v *Salvage) copyTo(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, io.NewSectionReader(v.handle, 0, v.size))
	return errors.Join(err, file.Sync(), file.Close())
}

// Close unlocks the file.
func (v *Salvage) Close() { _ = v.handle.Close() } // Nothing is written through it.

// Get returns a row as it is stored, if the tree still leads to it.
func (v *Salvage) Get(table, key string) (value []byte) {
	pages := v.survey.pages
	if b, _, err := pages.child(v.survey.root.tables, bucketName(table)); err == nil {
		_ = walker{pages: pages}.walk(b, []byte(key), func(e element) error { // Problems has any error.
			if string(e.key) == key {
				value = slices.Clone(e.value)
			}
			return errStop
		})
	}
	return value
}
