package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"databelt.dev/databelt/adapters/redis"
	"databelt.dev/databelt/internal/backup"
	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/redact"
)

func openAsStored(location, name string) (queue.Maintainable, error) {
	store, err := node.OpenRawStore(location, name, nil)
	return store, markSettingError(err)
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
func openStopped(ctx context.Context, location, name string) (queue.Maintainable, string, error) {
	isFolder := !redis.IsURL(location)
	if isFolder {
		if _, err := os.Stat(filepath.Join(location, "queue.db")); err != nil {
			return nil, "", badInput(fmt.Errorf("--store is neither a node's folder nor a Redis URL: %s", redact.Secrets(err.Error())))
		}
	} else if err := checkTenant(ctx, location, cmp.Or(name, node.DefaultName)); err != nil {
		return nil, "", err
	}
	raw, err := openAsStored(location, cmp.Or(name, node.DefaultName))
	if err != nil {
		return nil, "", err
	}
	store := unchanged{checksum.Wrap(raw, slog.New(slog.DiscardHandler)), raw}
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

func openToRestore(location, name string) (backup.Target, error) {
	if location == "" {
		return nil, badInput(errors.New("STORE is empty; give a folder or a Redis URL"))
	}
	raw, err := openAsStored(location, name)
	if err != nil {
		return nil, err
	}
	target, err := backup.NewTarget(raw)
	if err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	return target, nil
}
