package queue

import (
	"bytes"
	"context"
)

// Format is the version of what a node's store holds. A release refuses any that it does not know.
type Format string

const (
	// Format1 is that of the first release. Its records have no checksums.
	Format1 Format = "1"
	// FormatMigrating is a store in which some records may still lack theirs.
	FormatMigrating Format = "1-to-2"
	// Format2 has a checksum on every record. A new store starts with it.
	Format2 Format = "2"
)

// Maintainable is a Backend as its adapter opens it, with what migration, repair and backup need.
type Maintainable interface {
	Backend
	// Format returns the store's version, which nothing but SetFormat changes.
	Format(ctx context.Context) (Format, error)
	SetFormat(ctx context.Context, format Format) error
	// Tables returns the names of the tables that have rows.
	Tables(ctx context.Context) ([]string, error)
	// SetAside takes a state out of the store, and keeps its bytes where an operator can
	// find them. It says where that is. A missing state is no error.
	SetAside(ctx context.Context, id string) (where string, _ error)
}

// A store that has this row has lost records. Before the node works on, it
// rebuilds the rows that follow from others, and then deletes this one.
const (
	RepairedTable = "settings"
	RepairedKey   = "repaired"
)

// This row has the name of the node that last used a folder. Stores of the first release have none.
const (
	OwnerTable = "settings"
	OwnerKey   = "node"
)

// damagedMark starts no valid record, so every decoder refuses a marked value.
var damagedMark = []byte("\x00damaged\x00")

// MarkDamaged returns what a Store gives as the value of a record that fails its checksum.
func MarkDamaged(stored []byte) []byte { return append(bytes.Clone(damagedMark), stored...) }

// Damaged reports whether a value is from MarkDamaged, and returns what is left of the record.
func Damaged(value []byte) (remains []byte, damaged bool) {
	return bytes.CutPrefix(value, damagedMark)
}
