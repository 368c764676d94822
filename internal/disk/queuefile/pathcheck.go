package queuefile

import (
	"fmt"

	"databelt.dev/databelt/internal/queue"
)

// pathCheck checks the pages that bbolt reads for the ops of one commit.
type pathCheck struct {
	*snapshot
	loaded map[uint64]page
	// last has, by place, the leaf that was checked last. The next op is often for the same.
	last map[place]checkedLeaf
}

type checkedLeaf struct {
	keys       keyRange
	neighbours bool
}

func newPathCheck(s *snapshot) *pathCheck {
	return &pathCheck{snapshot: s, loaded: map[uint64]page{}, last: map[place]checkedLeaf{}}
}

func (c *pathCheck) release() {
	for _, p := range c.loaded {
		p.release()
	}
}

func (c *pathCheck) check(op *queue.Op) (err error) {
	r := recordOf(op)
	in, key, neighbours := placeOf(r), keyOf(r), removes(op.Verb)
	last, seen := c.last[in]
	if seen && last.keys.has(key) && (last.neighbours || !neighbours) {
		return nil
	}
	if !seen {
		_, err = c.path(c.family(in.lane).root, keyRange{}, bucketName(in.name), true, 0)
	}
	var b bucket
	if err == nil {
		b, err = c.bucket(in)
	}
	if err == nil {
		last.keys, err = c.path(b.root, keyRange{}, key, neighbours, 0)
		c.last[in] = checkedLeaf{last.keys, neighbours}
	}
	if err != nil {
		return fmt.Errorf("%w, in %s", err, in)
	}
	return nil
}

func (c *pathCheck) load(id uint64, keys keyRange) (page, error) {
	p, loaded := c.loaded[id]
	if !loaded {
		var err error
		if p, err = c.pages.load(id); err != nil {
			return p, pageProblem(id, err)
		}
		c.loaded[id] = p
	}
	if err := p.checkRange(keys); err != nil {
		return p, pageProblem(id, err)
	}
	return p, nil
}

// path follows a key down from a page, and returns the keys of its leaf. After
// a removal bbolt may merge a page with its neighbour.
func (c *pathCheck) path(id uint64, keys keyRange, key []byte, neighbours bool, depth int) (keyRange, error) {
	if id == 0 && depth == 0 {
		return keys, nil
	}
	p, err := c.load(id, keys)
	if err != nil || p.leaf {
		return keys, err
	}
	if depth > maxDepth {
		return keys, pageProblem(id, errCircle)
	}
	index := p.search(key)
	if neighbour := max(index-1, 1-index); neighbours && neighbour < p.count {
		if _, err := c.load(p.element(neighbour).child, p.childRange(neighbour, keys)); err != nil {
			return keys, err
		}
	}
	return c.path(p.element(index).child, p.childRange(index, keys), key, neighbours, depth+1)
}
