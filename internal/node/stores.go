package node

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"databelt.dev/databelt/adapters/redis"
	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/queue"
)

func (n *Node) openStores(config *dataplane.Config) (err error) {
	settings := n.settings
	isFolder := n.Store == nil && IsFolder(settings.Store)
	if n.Store == nil {
		if n.Store, err = OpenRawStore(settings.Store, settings.Name, settings.Log); err != nil {
			if _, isSetting := errors.AsType[SettingError](err); isSetting {
				return SettingError{fmt.Errorf("--store: %w", err)}
			}
			return fmt.Errorf("--store: %w", err)
		}
		n.closeStoreLast(n.Store)
	}
	if raw, ok := n.Store.(queue.Maintainable); ok {
		n.Store, config.SetAside = checksum.Wrap(raw, settings.Log), raw.SetAside
	}
	// Redis keeps each node's data under that node's name.
	if isFolder {
		n.claimFolder()
	}
	if config.Store = n.Store; settings.WrapStore != nil {
		config.Store = settings.WrapStore(n.Store)
	}

	if settings.GlobalStore == "" {
		return nil
	}
	if !redis.IsURL(settings.GlobalStore) {
		return SettingError{errors.New("--global-store: want a Redis URL, such as redis://HOST:6379")}
	}
	global, err := redis.OpenShared(settings.GlobalStore, settings.Log)
	if err != nil {
		return SettingError{fmt.Errorf("--global-store: %w", err)}
	}
	n.closeStoreLast(global)
	config.Global = global
	return nil
}

// IsFolder reports whether a --store names a folder.
func IsFolder(location string) bool {
	return !redis.IsURL(location) && !strings.Contains(location, "://")
}

// OpenStore opens a node's store for a command. The location is as in --store, and the node's
// name matters only to Redis. Records are checked as they are read, and get a checksum as they are written.
func OpenStore(location, name string, log *slog.Logger) (queue.Maintainable, error) {
	raw, err := OpenRawStore(location, name, log)
	if err != nil {
		return nil, err
	}
	return checksum.Wrap(raw, log), nil
}

// OpenRawStore is OpenStore without the checksums: values are as they are stored.
func OpenRawStore(location, name string, log *slog.Logger) (queue.Maintainable, error) {
	if IsFolder(location) {
		return disk.Open(location, log)
	}
	if !redis.IsURL(location) {
		// The value is left out of the message, as a URL may hold a password.
		return nil, SettingError{errors.New("want a folder or a Redis URL, such as redis://HOST:6379")}
	}
	store, err := redis.Open(location, name, log)
	if err != nil {
		return nil, SettingError{err}
	}
	// The signature of redis.Open is released, and so cannot say this.
	return store.(queue.Maintainable), nil
}

func (n *Node) closeStoreLast(store io.Closer) {
	n.onClose(func() {
		if err := store.Close(); err != nil {
			n.settings.Log.Error("cannot close the store", "error", err)
		}
	})
}
