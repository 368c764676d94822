// Package lab runs real nodes and their functions in one process, joined by
// emulated links, in a temporary folder that goes when they do.
package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/placement"
)

const anyLoopbackPort = "127.0.0.1:0"

// Config describes a Lab.
type Config struct {
	// Nodes are the names of the nodes to run.
	Nodes []string
	// Redis gives each node a redis-server of its own in place of a folder.
	Redis bool
	// Adjust, if set, may change each node's settings before it starts.
	Adjust func(*node.Settings)
}

// Lab is a set of running nodes.
type Lab struct {
	Medium *emulate.Medium
	Notes  Notes

	nodes map[string]*node.Node
	// broker is the name of the Broker in force.
	broker string
	// closers undo what has been started, from the last.
	closers []func()
}

// Start starts the nodes. They take events once Apply has been called.
func Start(ctx context.Context, config Config) (_ *Lab, err error) {
	folder, err := os.MkdirTemp("", "databelt-")
	if err != nil {
		return nil, fmt.Errorf("the nodes need a temporary folder: %w", err)
	}
	l := &Lab{Medium: emulate.NewMedium(), nodes: map[string]*node.Node{}}
	l.closers = append(l.closers, func() { _ = os.RemoveAll(folder) })
	secrets := []string{rand.Text()}
	for _, name := range config.Nodes {
		settings := node.Settings{
			Name: name, Listen: anyLoopbackPort, Store: filepath.Join(folder, name),
			Secrets: secrets, Medium: l.Medium, Observe: l.Notes.add,
		}
		if err := l.startNode(ctx, config, settings); err != nil {
			l.Close()
			return nil, err
		}
	}
	return l, nil
}

func (l *Lab) startNode(ctx context.Context, config Config, settings node.Settings) (err error) {
	if config.Redis {
		var stop func()
		if settings.Store, stop, err = startRedis(ctx, settings.Store); err != nil {
			return err
		}
		l.closers = append(l.closers, stop)
	}
	if config.Adjust != nil {
		config.Adjust(&settings)
	}
	started, err := node.Start(settings)
	if err != nil {
		return err
	}
	l.nodes[settings.Name] = started
	l.closers = append(l.closers, started.Close)
	return nil
}

// Node returns a running node.
func (l *Lab) Node(name string) *node.Node { return l.nodes[name] }

// Serve serves functions on a port of their own, and returns its URL.
func (l *Lab) Serve(handler http.Handler) (string, error) {
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return "", err
	}
	server := node.NewServer(handler, slog.New(slog.DiscardHandler))
	var serving sync.WaitGroup
	// Were it to stop early, the calls to its functions would say so.
	serving.Go(func() { _ = server.Serve(listener) })
	// Functions outlast the nodes, which would else see their calls fail.
	l.closers = slices.Insert(l.closers, 1, func() {
		_ = server.Close()
		serving.Wait()
	})
	return node.ListenURL(listener.Addr(), false), nil
}

// Apply gives every node the workflow, and the topology with their addresses filled in.
func (l *Lab) Apply(topology placement.Topology, workflow Workflow) error {
	topology.Nodes = slices.Clone(topology.Nodes)
	for i, n := range topology.Nodes {
		if running := l.nodes[n.Name]; running != nil {
			topology.Nodes[i].Address, topology.Nodes[i].DialOut = running.URL, false
		}
	}
	document, err := workflow.translate(topology)
	if err != nil {
		return err
	}
	l.broker = workflow.Name
	for _, n := range l.nodes {
		err = errors.Join(err, n.Apply(document))
	}
	return err
}

// Post sends an event to the workflow's Broker on a node.
func (l *Lab) Post(ctx context.Context, nodeName string, event send.Request) error {
	event.URL = l.nodes[nodeName].URL + "/" + namespace + "/" + l.broker
	if _, err := send.Post(ctx, event); err != nil {
		return fmt.Errorf("posting %s at node %s: %w", event.Type, nodeName, err)
	}
	return nil
}

// Close stops everything and removes the stores. A second call does nothing.
func (l *Lab) Close() {
	for _, undo := range slices.Backward(l.closers) {
		undo()
	}
	l.closers = nil
}
