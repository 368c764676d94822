package queuefile

import (
	"errors"
	"fmt"
)

// maxDepth is beyond that of any real tree, and ends a walk through pages that point in a circle.
const maxDepth = 32

var errCircle = errors.New("is reached in a circle")

// errStop ends a walk early, with no failure.
var errStop = errors.New("stop")

// walker visits the elements of a bucket in order.
type walker struct {
	pages
	// enter, if set, may refuse a page.
	enter func(id uint64, p page) error
	// damaged, if set, is told of a page that the walk then leaves out. Without it, such a page ends the walk.
	damaged func(problem error, keys keyRange)
}

// walk starts at the key from. An element is good only during its visit.
func (w walker) walk(b bucket, from []byte, visit func(element) error) error {
	var err error
	if b.root == 0 {
		err = w.visitPage(b.inline, keyRange{}, from, 0, visit)
	} else {
		err = w.descend(b.root, keyRange{}, from, 0, visit)
	}
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

func (w walker) descend(id uint64, keys keyRange, from []byte, depth int, visit func(element) error) error {
	p, err := w.load(id)
	defer p.release()
	if err == nil {
		err = p.checkRange(keys)
	}
	if err == nil && depth > maxDepth {
		err = errCircle
	}
	if err == nil && w.enter != nil {
		err = w.enter(id, p)
	}
	if err == nil {
		return w.visitPage(p, keys, from, depth, visit)
	}
	if err = pageProblem(id, err); w.damaged == nil {
		return err
	}
	w.damaged(err, keys)
	return nil
}

func pageProblem(id uint64, err error) error { return fmt.Errorf("page %d %w", id, err) }

func (w walker) visitPage(p page, keys keyRange, from []byte, depth int, visit func(element) error) (err error) {
	for i := p.search(from); i < p.count && err == nil; i++ {
		if p.leaf {
			err = visit(p.element(i))
		} else {
			err = w.descend(p.element(i).child, p.childRange(i, keys), from, depth+1, visit)
		}
	}
	return err
}

// child returns the bucket of that name within parent.
func (f pages) child(parent bucket, name []byte) (b bucket, found bool, err error) {
	err = walker{pages: f}.walk(parent, name, func(e element) error {
		if found = string(e.key) == string(name); !found {
			return errStop
		}
		if b, err = e.bucket(); err != nil {
			return fmt.Errorf("the bucket %q %w", name, err)
		}
		return errStop
	})
	return b, found, err
}

// bitset has a bit for each page or Seq.
type bitset map[uint64]uint64

func (s bitset) add(n uint64)      { s[n/64] |= 1 << (n % 64) }
func (s bitset) has(n uint64) bool { return s[n/64]&(1<<(n%64)) != 0 }
