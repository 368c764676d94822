package storecheck

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"time"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/queue"
)

// asideFile keeps the records that a repair removes, as a line of JSON each. It is made when the first comes.
type asideFile struct {
	// create returns the file's path.
	create func() (string, error)
	file   *os.File
}

func (a *asideFile) add(finding *Finding, r queue.Record) error {
	if a.file == nil {
		path, err := a.create()
		if err != nil {
			return err
		}
		if a.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
			return err
		}
	}
	remains, _ := queue.Damaged(r.Value)
	return json.NewEncoder(a.file).Encode(struct {
		*Finding
		Value []byte `json:"value"`
	}{finding, remains})
}

// sync comes before the records leave the store.
func (a *asideFile) sync() error {
	if a.file == nil {
		return nil
	}
	return errors.Join(a.file.Sync(), system.SyncFolder(filepath.Dir(a.file.Name())))
}

func (a *asideFile) close() {
	if a.file != nil {
		_ = a.file.Close() // What matters has been synced.
	}
}

// repairedRow has the node rebuild what follows from the records that are gone.
func repairedRow() queue.Record {
	return queue.Record{In: queue.RepairedTable, Key: queue.RepairedKey, Value: []byte(time.Now().UTC().Format(time.RFC3339))}
}
