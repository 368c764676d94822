package queuefile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sort"
	"sync"
)

// bbolt's pages, in the machine's byte order. A page starts with its id (8 bytes), its kind (2),
// its number of elements (2) and how many further pages it runs over (4). Then come the
// elements, and then their keys and values with no gaps.
//
//	element of a leaf:   flags (4), offset of its key from itself (4), key's length (4), value's length (4)
//	element of a branch: offset of its key from itself (4), key's length (4), child's id (8)
const (
	// bbolt makes one system call for each page, and entries are about a
	// kilobyte each, so the default of 4 KiB spends a commit on calls.
	pageSize    = 16 << 10
	headerSize  = 16
	elementSize = 16

	branchKind   = 0x01
	leafKind     = 0x02
	metaKind     = 0x04
	freeListKind = 0x10
	bucketFlag   = 0x01

	// firstPage follows the two meta pages.
	firstPage = 2
)

var native = binary.NativeEndian

// page is a leaf or a branch whose layout has been checked.
type page struct {
	data  []byte
	leaf  bool
	count int
}

// element is a key with a value or a bucket (in a leaf), or with a child (in a branch).
type element struct {
	key, value []byte
	isBucket   bool
	child      uint64
}

// extent says where an element claims that its key and value are.
func extent(data []byte, leaf bool, index int) (start, keyEnd, end uint64) {
	at := headerSize + index*elementSize
	field := func(n int) uint64 { return uint64(native.Uint32(data[at+4*n:])) }
	if !leaf {
		start = uint64(at) + field(0)
		return start, start + field(1), start + field(1)
	}
	start = uint64(at) + field(1)
	return start, start + field(2), start + field(2) + field(3)
}

func (p page) key(index int) []byte {
	start, keyEnd, _ := extent(p.data, p.leaf, index)
	return p.data[start:keyEnd]
}

func (p page) element(index int) element {
	start, keyEnd, end := extent(p.data, p.leaf, index)
	e, fields := element{key: p.data[start:keyEnd], value: p.data[keyEnd:end]}, p.data[headerSize+index*elementSize:]
	if p.leaf {
		e.isBucket = native.Uint32(fields)&bucketFlag != 0
	} else {
		e.child = native.Uint64(fields[8:])
	}
	return e
}

// search returns the index of a leaf's first key that is not below key, or of the branch's child for key.
func (p page) search(key []byte) int {
	if p.leaf {
		return sort.Search(p.count, func(i int) bool { return bytes.Compare(p.key(i), key) >= 0 })
	}
	return max(sort.Search(p.count, func(i int) bool { return bytes.Compare(p.key(i), key) > 0 })-1, 0)
}

// span returns how many pages of the file it takes.
func (p page) span() uint64 { return uint64(len(p.data)) / pageSize }

var errLayout = errors.New("has a broken layout")

// measure checks the header and the elements at the start of data, and returns the size that they claim.
func measure(data []byte) (p page, size uint64, _ error) {
	if len(data) < headerSize {
		return p, 0, errLayout
	}
	kind := native.Uint16(data[8:])
	p = page{data: data, leaf: kind == leafKind, count: int(native.Uint16(data[10:]))}
	size = headerSize + uint64(p.count)*elementSize
	switch {
	case !p.leaf && (kind != branchKind || p.count == 0), size > uint64(len(data)):
		return p, 0, errLayout
	case p.count == 0 && !isZero(data[headerSize:]):
		return p, 0, errLayout
	}
	for i := range p.count {
		start, keyEnd, end := extent(data, p.leaf, i)
		if start != size || keyEnd == start {
			return p, 0, errLayout
		}
		size = end
	}
	return p, size, nil
}

func isZero(data []byte) bool { return len(bytes.TrimLeft(data, "\x00")) == 0 }

var errOrder = errors.New("has keys out of order")

func (p page) checkOrder() error {
	var previous []byte
	for i := range p.count {
		key := p.key(i)
		if bytes.Compare(previous, key) >= 0 {
			return errOrder
		}
		previous = key
	}
	return nil
}

// keyRange has the keys from low up to, but without, high. Nil is no bound.
type keyRange struct{ low, high []byte }

func (r keyRange) has(key []byte) bool {
	return bytes.Compare(key, r.low) >= 0 && (r.high == nil || bytes.Compare(key, r.high) < 0)
}

func (p page) checkRange(keys keyRange) error {
	if p.count > 0 && (!keys.has(p.key(0)) || !keys.has(p.key(p.count-1))) {
		return errOrder
	}
	return nil
}

// childRange returns the keys that belong under a child of a branch.
func (p page) childRange(index int, keys keyRange) keyRange {
	if keys.low = p.key(index); index+1 < p.count {
		keys.high = p.key(index + 1)
	}
	return keys
}

// pages reads a file's pages. It makes system calls and maps nothing, so a bad
// sector or a file that was cut short is an error, not a fault.
type pages struct {
	file io.ReaderAt
	// count is the id after the last one in use.
	count uint64
	// free, if set, keeps a damaged pointer from leading to an old version of a page.
	free freeList
}

var buffers = sync.Pool{New: func() any { return new([pageSize]byte) }}

// release ends the use of a page from load.
func (p page) release() {
	if len(p.data) == pageSize {
		buffers.Put((*[pageSize]byte)(p.data))
	}
}

func (f pages) readAt(data []byte, id uint64) error {
	_, err := f.file.ReadAt(data, int64(id)*pageSize)
	if errors.Is(err, io.EOF) {
		return errors.New("is past the end of the file")
	} else if err != nil {
		return fmt.Errorf("cannot be read (%w)", err)
	}
	return nil
}

// load reads and checks a leaf or a branch. Its errors follow the words "page N".
func (f pages) load(id uint64) (page, error) {
	if id < firstPage || id >= f.count || f.free.has(id) {
		return page{}, errors.New("is pointed to, and is not in use")
	}
	data := buffers.Get().(*[pageSize]byte)[:]
	if err := f.readAt(data, id); err != nil {
		return page{}, err
	}
	if native.Uint64(data) != id {
		return page{}, errors.New("has been overwritten")
	}
	p, size, err := measure(data)
	span := uint64(native.Uint32(data[12:])) + 1
	if err != nil || span != (size+pageSize-1)/pageSize || id+span > f.count {
		return page{}, errLayout
	}
	if span > 1 {
		whole := make([]byte, span*pageSize)
		copy(whole, data)
		p.release()
		if err := f.readAt(whole[pageSize:], id+1); err != nil {
			return page{}, err
		}
		p.data = whole
	}
	return p, p.checkOrder()
}

// bucket is a tree of keys. A small one has no page of its own, and lies inline in its parent.
type bucket struct {
	root, sequence uint64
	inline         page
}

const bucketHeaderSize = 16

// bucket returns one that shares no memory with the element's page.
func (e element) bucket() (bucket, error) {
	if !e.isBucket || len(e.value) < bucketHeaderSize {
		return bucket{}, errLayout
	}
	b := bucket{root: native.Uint64(e.value), sequence: native.Uint64(e.value[8:])}
	rest := e.value[bucketHeaderSize:]
	if b.root != 0 && len(rest) == 0 {
		return b, nil
	}
	p, size, err := measure(bytes.Clone(rest))
	if b.inline = p; err != nil || b.root != 0 || !p.leaf || size != uint64(len(rest)) || p.checkOrder() != nil {
		return bucket{}, errLayout
	}
	return b, nil
}
