// Package disk keeps a node's store in a folder: payloads as plain files, and
// lanes and tables in bbolt.
package disk

import (
	"log/slog"

	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/queue"
)

// Open opens the store in folder, and makes it if need be. Only one process at
// a time can have it open. Damage that it can get past is logged to slog.Default.
func Open(folder string) (queue.Backend, error) { return disk.Open(folder, slog.Default()) }
