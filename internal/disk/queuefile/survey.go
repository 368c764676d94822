package queuefile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"databelt.dev/databelt/internal/queue"
)

// maxProblems bounds the list for a file that is damaged all over.
const maxProblems = 1000

// survey is what a walk over all of one commit has found. It looks at no record's checksum.
type survey struct {
	pages pages
	meta  meta
	root  root
	// rootErr says why the root's header cannot be trusted.
	rootErr error
	found   tally
	// claimed is the number of records that each lane and table says it has.
	claimed map[place]int
	reached bitset
	// gaps has the keys that may have been in the pages that could not be read.
	gaps []gap
	// problems are those of the tree, and freeListErr that of the list of its free pages.
	problems    []error
	freeListErr error
	// doubtsCommit is set if there may have been a later commit.
	doubtsCommit bool
}

// gap is some keys of a lane or a table. If whole is set, it is all lanes or all tables.
type gap struct {
	in    place
	whole bool
	keys  keyRange
}

// has takes a record with no place to be in any.
func (g gap) has(r queue.Record) bool {
	return g.in.lane == r.IsEntry() && (g.whole || (r.In == "" || r.In == g.in.name) && g.keys.has(keyOf(r)))
}

func (s *survey) problem(err error) {
	if len(s.problems) < maxProblems {
		s.problems = append(s.problems, err)
	}
}

// err returns the first problem, if there is any.
func (s *survey) err() error {
	if len(s.problems) > 0 {
		return s.problems[0]
	}
	return s.freeListErr
}

// exact reports whether the tree has just the records that its commit wrote.
func (s *survey) exact() bool { return len(s.problems) == 0 && s.found == s.root.tally }

// surveyCommit fails only for a newer format, or with an error of visit. That may be nil,
// and must not keep a record's value.
func surveyCommit(file io.ReaderAt, m meta, visit func(queue.Record) error) (*survey, error) {
	s := &survey{pages: pages{file: file, count: m.pages}, meta: m, claimed: map[place]int{}, reached: bitset{}}
	s.root, s.rootErr = s.pages.loadRoot(m.root)
	if _, newer := errors.AsType[newerFormat](s.rootErr); newer {
		return nil, s.rootErr
	}
	if s.reached.add(m.root); s.rootErr != nil {
		s.problem(s.rootErr)
		s.gaps = append(s.gaps, gap{in: place{lane: true}, whole: true}, gap{whole: true})
	}
	for _, lanes := range []bool{true, false} {
		if err := s.walkFamily(lanes, visit); err != nil {
			return nil, err
		}
	}
	if want := s.root.tally; len(s.problems) == 0 && s.root.tallied() && (s.found.records != want.records || s.found.keys != want.keys) {
		s.problem(errors.New("a key, or the name of a lane or table, is not what was written"))
	}
	if m.freeList != noFreeList {
		s.checkFreeList()
	}
	return s, nil
}

func (s *survey) walker(what string, lost gap) walker {
	return walker{
		pages: s.pages,
		enter: func(id uint64, p page) error {
			if s.reached.has(id) {
				return errors.New("is used twice")
			}
			for i := range p.span() {
				s.reached.add(id + i)
			}
			return nil
		},
		damaged: func(problem error, keys keyRange) {
			s.problem(fmt.Errorf("%w, in %s", problem, what))
			lost.keys = keyRange{bytes.Clone(keys.low), bytes.Clone(keys.high)}
			s.gaps = append(s.gaps, lost)
		},
	}
}

func (s *survey) walkFamily(lanes bool, visit func(queue.Record) error) error {
	what := "the list of tables"
	if lanes {
		what = "the list of lanes"
	}
	w := s.walker(what, gap{in: place{lane: lanes}, whole: true})
	return w.walk(s.root.family(lanes), nil, func(e element) error {
		b, err := e.bucket()
		if err != nil || e.key[0] != '/' {
			w.damaged(fmt.Errorf("the bucket %q %w", e.key, errLayout), keyRange{})
			return nil
		}
		return s.walkRecords(place{lanes, string(e.key[1:])}, b, visit)
	})
}

func (s *survey) walkRecords(in place, b bucket, visit func(queue.Record) error) error {
	w, problems, count := s.walker(in.String(), gap{in: in}), len(s.problems), uint64(0)
	err := w.walk(b, nil, func(e element) error {
		r, ok := in.record(e)
		if !ok {
			s.problem(fmt.Errorf("%s has something that is no record, under the key %.80q", in, e.key))
			return nil
		}
		if r.Seq > s.root.lastSeq && len(s.problems) == problems {
			s.problem(fmt.Errorf("%s has the number %d, which was never given out", in, r.Seq))
		}
		count++
		if s.found.add(r, 1); visit == nil {
			return nil
		}
		return visit(r)
	})
	if in.lane || s.root.tallied() {
		if s.claimed[in] = int(b.sequence); count != b.sequence && len(s.problems) == problems {
			s.problem(fmt.Errorf("%s should have %d records, and has %d", in, b.sequence, count))
		}
	}
	return err
}

// unused returns the pages that the commit says are not in its tree.
func (s *survey) unused() (bitset, error) {
	list, err := s.pages.loadFreeList(s.meta.freeList)
	if err != nil {
		return nil, err
	}
	unused, previous := bitset{}, uint64(firstPage-1)
	for _, id := range list.ids() {
		if id <= previous || id >= s.meta.pages {
			return nil, errOrder
		}
		unused.add(id)
		previous = id
	}
	for i := range list.span() {
		if unused.has(s.meta.freeList + i) {
			return nil, errLayout
		}
		unused.add(s.meta.freeList + i)
	}
	return unused, nil
}

// checkFreeList wants each page to be either in the tree or free. bbolt writes over whatever is in that list.
func (s *survey) checkFreeList() {
	unused, err := s.unused()
	for id := uint64(firstPage); err == nil && len(s.problems) == 0 && id < s.meta.pages; id++ {
		if unused.has(id) == s.reached.has(id) {
			err = fmt.Errorf("disagrees with the tree about page %d", id)
		}
	}
	if err != nil {
		s.freeListErr = fmt.Errorf("%w, and it is the list of free pages", pageProblem(s.meta.freeList, err))
	}
}

// errMeta is the one problem that costs nothing, and that a node mends by itself.
var errMeta = errors.New("one of the first two pages, which point to the latest commit, is damaged")

// surveyFile surveys the latest commit. With a meta page damaged, bbolt would go back one commit
// without a word. So this then looks for a later root page, and says that the meta needs mending.
func surveyFile(file io.ReaderAt, size int64) (s *survey, mend bool, err error) {
	m, valid := newestMeta(file)
	doubt := false
	if valid < 2 {
		all := pages{file: file, count: uint64(size) / pageSize}
		for _, later := range all.rootsAfter(m.commit) {
			candidate, err := surveyCommit(file, meta{root: later.id, freeList: noFreeList, pages: all.count, commit: later.commit}, nil)
			if err != nil {
				return nil, false, err
			}
			if candidate.exact() {
				s = candidate
				break
			}
			// A commit that was never finished looks the same as one that is damaged.
			if doubt = true; valid == 0 && m.root == 0 {
				m = candidate.meta
			}
		}
	}
	if s == nil {
		if s, err = surveyCommit(file, m, nil); err != nil {
			return nil, false, err
		}
	}
	switch {
	case s.meta.root == 0:
		s.pages.count = uint64(size) / pageSize
		s.problems, s.freeListErr = []error{errors.New("its first two pages are not those of a store")}, nil
	case doubt || valid < 2 && !s.root.tallied():
		s.problem(fmt.Errorf("%w, and that commit may be lost", errMeta))
		s.doubtsCommit = true
	case uint64(size) < s.meta.pages*pageSize:
		s.problems = append([]error{fmt.Errorf("it has been cut to %d of its %d bytes", size, s.meta.pages*pageSize)}, s.problems...)
	}
	return s, valid < 2, nil
}

type foundRoot struct {
	id uint64
	header
}

// rootsAfter searches every page for the two latest roots that follow a commit. Only the
// latest can be unfinished.
func (f pages) rootsAfter(commit uint64) (latest []foundRoot) {
	for id := uint64(firstPage); id < f.count; id++ {
		if r, err := f.loadRoot(id); err == nil && r.commit > commit {
			latest = append(latest, foundRoot{id, r.header})
			slices.SortFunc(latest, func(a, b foundRoot) int { return cmp.Compare(b.commit, a.commit) })
			latest = latest[:min(len(latest), 2)]
		}
	}
	return latest
}
