package queuefile

import (
	"cmp"
	"errors"
	"hash/fnv"
	"io"
	"math"
	"sort"
)

// meta is what one of the file's first two pages says. Commits write them in turn.
// After the page's header come:
//
//	magic (4 bytes), version (4), page size (4), unused (4), root (8), unused (8),
//	free list (8), number of pages (8), commit (8), FNV-1a of all these (8)
type meta struct {
	root, freeList, pages, commit uint64
}

const (
	magic        = 0xED0CDAED
	boltVersion  = 2
	metaSumStart = headerSize + 56
	// noFreeList is what the first release wrote.
	noFreeList = math.MaxUint64
)

func (m meta) encode() []byte {
	data := native.AppendUint64(nil, m.commit%2)
	data = append(native.AppendUint16(data, metaKind), make([]byte, 6)...)
	for _, field := range []uint32{magic, boltVersion, pageSize, 0} {
		data = native.AppendUint32(data, field)
	}
	for _, field := range []uint64{m.root, 0, m.freeList, m.pages, m.commit} {
		data = native.AppendUint64(data, field)
	}
	return native.AppendUint64(data, metaSum(data))
}

func metaSum(data []byte) uint64 {
	sum := fnv.New64a()
	_, _ = sum.Write(data[headerSize:metaSumStart]) // It cannot fail.
	return sum.Sum64()
}

func readMeta(file io.ReaderAt, id uint64) (_ meta, valid bool) {
	data := make([]byte, metaSumStart+8)
	if (pages{file: file}).readAt(data, id) != nil || native.Uint64(data[metaSumStart:]) != metaSum(data) || native.Uint32(data[headerSize+8:]) != pageSize {
		return meta{}, false
	}
	field := func(n int) uint64 { return native.Uint64(data[headerSize+16+8*n:]) }
	return meta{root: field(0), freeList: field(2), pages: field(3), commit: field(4)}, true
}

// newestMeta returns the one that bbolt goes by, and how many of the two are valid.
func newestMeta(file io.ReaderAt) (newest meta, valid int) {
	for id := range uint64(firstPage) {
		if m, ok := readMeta(file, id); ok {
			if valid++; m.commit >= newest.commit {
				newest = m
			}
		}
	}
	return newest, valid
}

// freeList is the page that lists the free pages, up to its last id. The number of its elements
// is that of the ids. From 0xFFFF on, that number stands in place of the first id.
type freeList []byte

func (l freeList) span() uint64 { return uint64(native.Uint32(l[12:])) + 1 }

func (l freeList) has(id uint64) bool {
	count, offset := l.extent()
	_, found := sort.Find(int(count), func(i int) int { return cmp.Compare(id, native.Uint64(l[int(offset)+8*i:])) })
	return found
}

func (l freeList) extent() (count, offset uint64) {
	if l == nil {
		return 0, 0
	}
	if count = uint64(native.Uint16(l[10:])); count < 0xFFFF {
		return count, headerSize
	}
	return native.Uint64(l[headerSize:]), headerSize + 8
}

func (l freeList) ids() []uint64 {
	count, offset := l.extent()
	ids := make([]uint64, count)
	for i := range count {
		ids[i] = native.Uint64(l[offset+8*i:])
	}
	return ids
}

func (f pages) loadFreeList(id uint64) (freeList, error) {
	if id == noFreeList {
		return nil, errors.New("is missing")
	}
	list := make(freeList, headerSize+8)
	if err := f.readAt(list, id); err != nil {
		return nil, err
	}
	count, offset := list.extent()
	if native.Uint64(list) != id || native.Uint16(list[8:]) != freeListKind || id+list.span() > f.count ||
		count > f.count || offset+8*count > list.span()*pageSize {
		return nil, errLayout
	}
	list = make(freeList, offset+8*count)
	return list, f.readAt(list, id)
}
