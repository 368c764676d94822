package broker

import (
	"context"
	"errors"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/routes"
)

// lifecycle gives a node its routes, and stops it.
type lifecycle struct {
	workers, background *group.Group
	router              *routing.Router
	ledger              *ledger.Ledger
	routesChanged       group.Signal
	// applied tells the parts of new routes.
	applied      func()
	closeClients func()
	flushLog     func()
}

var (
	errDraining = errors.New("the node is shutting down")
	errNoRoutes = errors.New("the node has no routes yet")
)

func (l *lifecycle) Ready() error {
	switch {
	case l.workers.Context().Err() != nil:
		return errDraining
	case l.router.Table() == nil:
		return errNoRoutes
	}
	return l.ledger.Health().Err
}

func (l *lifecycle) Apply(document *routes.Document) error {
	if err := l.router.Apply(document); err != nil {
		return err
	}
	l.ledger.Refresh()
	l.applied()
	l.routesChanged.Send()
	return nil
}

func (l *lifecycle) Routes() *routes.Document {
	if t := l.router.Table(); t != nil {
		return t.Document
	}
	return nil
}

func (l *lifecycle) Runtimes() []string { return l.router.Runtimes() }

func (l *lifecycle) Drain(ctx context.Context) {
	defer context.AfterFunc(ctx, l.background.Cancel)()
	l.workers.Close()
}

func (l *lifecycle) Close() {
	l.background.Cancel()
	l.workers.Close()
	l.background.Close()
	l.closeClients()
	l.flushLog()
}

// watchPeers calls changed whenever a peer comes or goes, until ctx ends.
func watchPeers(ctx context.Context, peers peering.Client, changed func()) {
	for ctx.Err() == nil {
		next := peers.Changed()
		changed()
		select {
		case <-next:
		case <-ctx.Done():
		}
	}
}
