// Package buffer lends byte slices, so that a fast link makes little garbage.
package buffer

import (
	"math/bits"
	"sync"
)

// Slices of other sizes are allocated.
const smallestBits, largestBits = 12, 18

var pools [largestBits + 1]sync.Pool

// Get returns a slice of that length, with any content. Its capacity is less than twice that.
func Get(size int) []byte {
	class := bits.Len(uint(size - 1))
	if class < smallestBits || class > largestBits {
		return make([]byte, size)
	}
	if lent, _ := pools[class].Get().(*[]byte); lent != nil {
		return (*lent)[:size]
	}
	return make([]byte, size, 1<<class)
}

// Put takes back a slice from Get, which must no longer be used.
func Put(b []byte) {
	if class := bits.Len(uint(cap(b) - 1)); class >= smallestBits && class <= largestBits && cap(b) == 1<<class {
		pools[class].Put(&b)
	}
}
