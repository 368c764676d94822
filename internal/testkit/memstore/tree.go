package memstore

import (
	"cmp"
	"iter"
	"math/rand/v2"
)

// tree is a map in key order: a treap. A nil tree reads as an empty one.
type tree[K cmp.Ordered] struct {
	root *branch[K]
	size int
}

type branch[K cmp.Ordered] struct {
	key         K
	value       []byte
	priority    uint32
	left, right *branch[K]
}

// link returns the pointer that leads to key, or to where it would be.
func (t *tree[K]) link(key K) **branch[K] {
	at := &t.root
	for *at != nil && (*at).key != key {
		if key < (*at).key {
			at = &(*at).left
		} else {
			at = &(*at).right
		}
	}
	return at
}

func (t *tree[K]) get(key K) ([]byte, bool) {
	if t == nil {
		return nil, false
	}
	if found := *t.link(key); found != nil {
		return found.value, true
	}
	return nil, false
}

func (t *tree[K]) put(key K, value []byte) {
	if found := *t.link(key); found != nil {
		found.value = value
		return
	}
	below, above := split(t.root, key)
	t.root = merge(merge(below, &branch[K]{key: key, value: value, priority: rand.Uint32()}), above)
	t.size++
}

func (t *tree[K]) delete(key K) {
	if at := t.link(key); *at != nil {
		*at = merge((*at).left, (*at).right)
		t.size--
	}
}

// from yields the keys that are not below first, in order.
func (t *tree[K]) from(first K) iter.Seq2[K, []byte] {
	return func(yield func(K, []byte) bool) {
		if t != nil {
			t.root.walk(first, yield)
		}
	}
}

func (b *branch[K]) walk(first K, yield func(K, []byte) bool) bool {
	switch {
	case b == nil:
		return true
	case b.key < first:
		return b.right.walk(first, yield)
	}
	return b.left.walk(first, yield) && yield(b.key, b.value) && b.right.walk(first, yield)
}

func split[K cmp.Ordered](b *branch[K], key K) (below, above *branch[K]) {
	switch {
	case b == nil:
		return nil, nil
	case b.key < key:
		b.right, above = split(b.right, key)
		return b, above
	}
	below, b.left = split(b.left, key)
	return below, b
}

func merge[K cmp.Ordered](below, above *branch[K]) *branch[K] {
	switch {
	case below == nil:
		return above
	case above == nil:
		return below
	case below.priority > above.priority:
		below.right = merge(below.right, above)
		return below
	}
	above.left = merge(below, above.left)
	return above
}
