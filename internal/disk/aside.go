package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/storerules"
)

// unusedName returns path, or path with a number if that is taken. Nothing that was set aside is ever replaced.
func unusedName(path string) string {
	for number, name := 2, path; ; number++ {
		if _, err := os.Lstat(name); err != nil {
			return name
		}
		name = fmt.Sprintf("%s-%d", path, number)
	}
}

// newAsideFolder makes a folder for what one incident sets aside.
func (b *backend) newAsideFolder() (string, error) {
	path := unusedName(filepath.Join(b.folder, asideName, time.Now().UTC().Format("20060102T150405Z")))
	return path, b.reserve.spendOn(func() error { return markFull(makeFolder(path)) })
}

func (b *backend) SetAside(ctx context.Context, id string) (string, error) {
	if err := ctx.Err(); err != nil || storerules.CheckID(id) != nil || !b.states.hasRemains(id) {
		return "", err
	}
	folder := filepath.Join(b.folder, asideName, statesName)
	if err := b.reserve.spendOn(func() error { return markFull(makeFolder(folder)) }); err != nil {
		return "", err
	}
	_ = b.states.flusher.finish(filepath.Join(b.states.folder, id)) // Windows renames no file that is open.
	defer b.states.lock(id).Unlock()
	aside := unusedName(filepath.Join(folder, id))
	for _, suffix := range []string{"", sumsSuffix} {
		if err := os.Rename(filepath.Join(b.states.folder, id+suffix), aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", markFull(err)
		}
	}
	return aside, nil
}

// startEmpty comes before a new file is made. The folder of states is made only after that, so
// if it is there, an earlier file is lost. With no rows to hold them, its payloads would be swept.
func (b *backend) startEmpty(usedBefore bool) error {
	const lost = databaseName + " was deleted or emptied: the events, named states and dead letters that it listed are lost, and the store starts empty"
	b.reserve.adopt()
	hasStates, err := hasFiles(b.states.folder)
	switch {
	case errors.Is(err, fs.ErrNotExist) && !usedBefore:
		return nil
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case !hasStates:
		b.log.Error(lost, "store", b.folder)
		return nil
	}
	aside, err := b.newAsideFolder()
	if err != nil {
		return err
	}
	b.payloadsAside = filepath.Join(aside, statesName)
	b.log.Error(lost+"; the payloads are set aside", "store", b.folder, "payloads", b.payloadsAside)
	if err := os.Rename(b.states.folder, b.payloadsAside); err != nil {
		return err
	}
	return errors.Join(system.SyncFolder(aside), system.SyncFolder(b.folder))
}

func hasFiles(path string) (bool, error) {
	folder, err := os.Open(path)
	if err != nil {
		return false, err
	}
	names, err := folder.Readdirnames(1)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return len(names) > 0, errors.Join(err, folder.Close())
}
