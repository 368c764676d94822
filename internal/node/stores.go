package node

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"databelt.dev/databelt/adapters/disk"
	"databelt.dev/databelt/adapters/redis"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/queue"
)

func (n *Node) openStores(config *dataplane.Config) (err error) {
	settings := n.settings
	if n.Store == nil {
		if n.Store, err = openStore(settings); err != nil {
			return err
		}
		n.closeStoreLast(n.Store)
		// Redis keeps each node's data under that node's name.
		if !redis.IsURL(settings.Store) {
			n.claimFolder()
		}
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

func openStore(settings Settings) (store queue.Backend, err error) {
	if redis.IsURL(settings.Store) {
		if store, err = redis.Open(settings.Store, settings.Name, settings.Log); err != nil {
			return nil, SettingError{fmt.Errorf("--store: %w", err)}
		}
	} else if strings.Contains(settings.Store, "://") {
		// The value is left out of the message, as a URL may hold a password.
		return nil, SettingError{errors.New("--store: want a folder or a Redis URL, such as redis://HOST:6379")}
	} else if store, err = disk.Open(settings.Store); err != nil {
		return nil, fmt.Errorf("--store: %w", err)
	}
	return store, nil
}

func (n *Node) closeStoreLast(store io.Closer) {
	n.onClose(func() {
		if err := store.Close(); err != nil {
			n.settings.Log.Error("cannot close the store", "error", err)
		}
	})
}
