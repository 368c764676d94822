package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"databelt.dev/databelt/internal/backup"
	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
)

// warningsTo shows what a store has to say of its settings or its files.
func warningsTo(stderr io.Writer) *slog.Logger {
	return slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func markSettingError(err error) error {
	if errors.As(err, &node.SettingError{}) {
		return badInput(err)
	}
	return err
}

// unchanged reads records through their checksums, and leaves a store of an older format as it is.
type unchanged struct {
	queue.Maintainable
	raw queue.Backend
}

func (s unchanged) Check(ctx context.Context) (queue.Health, error) { return s.raw.Check(ctx) }

// openStopped opens a store that exists, and returns the name of its node.
func openStopped(ctx context.Context, location, name string, log *slog.Logger) (queue.Maintainable, string, error) {
	isFolder := node.IsFolder(location)
	if isFolder {
		// Opening the folder would start a new store in it.
		if info, err := os.Stat(filepath.Join(location, "queue.db")); err != nil {
			return nil, "", badInput(fmt.Errorf("--store is not a node's folder: %w", err))
		} else if info.Size() == 0 {
			return nil, "", fmt.Errorf("the queue.db of %s is empty; see databelt store check", location)
		}
	} else if err := checkTenant(ctx, location, cmp.Or(name, node.DefaultName)); err != nil {
		return nil, "", err
	}
	raw, err := node.OpenRawStore(location, cmp.Or(name, node.DefaultName), log)
	if err != nil {
		return nil, "", err
	}
	store := unchanged{checksum.Wrap(raw, log), raw}
	if isFolder && name == "" {
		// The name is only a default for the restore, so one that cannot be read does no harm.
		owner, _, _ := store.Queue().Get(ctx, queue.OwnerTable, queue.OwnerKey)
		if _, damaged := queue.Damaged(owner); !damaged {
			name = string(owner)
		}
	}
	return store, cmp.Or(name, node.DefaultName), nil
}

func checkTenant(ctx context.Context, url, name string) error {
	tenants, err := node.Tenants(ctx, url)
	if err != nil {
		return markSettingError(err)
	}
	var names []string
	for _, tenant := range tenants {
		if names = append(names, tenant.Name); tenant.Name == name && tenant.Running {
			return fmt.Errorf("node %q is running; stop it, or back it up through --admin", name)
		}
	}
	if !slices.Contains(names, name) {
		return badInput(fmt.Errorf("this Redis has no node %q; --node can be one of %q", name, names))
	}
	return nil
}

func openToRestore(location, name string, log *slog.Logger) (backup.Target, error) {
	if location == "" {
		return nil, badInput(errors.New("STORE is empty; give a folder or a Redis URL"))
	}
	if info, err := os.Stat(location); err == nil && !info.IsDir() {
		return nil, badInput(fmt.Errorf("%s is a file; give a folder or a Redis URL", location))
	}
	if node.IsFolder(location) {
		return backup.OpenFolderTarget(location, log)
	}
	raw, err := node.OpenRawStore(location, name, log)
	if err != nil {
		return nil, markSettingError(err)
	}
	return backup.RedisTarget(raw, log), nil
}
