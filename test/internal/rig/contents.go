package rig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// Contents is what a node's store holds.
type Contents struct {
	States []state.Info
	// Entries counts the queue entries by lane.
	Entries map[string]int
	// Rows counts the rows of the tables that pending work uses.
	Rows map[string]int
}

var workTables = []string{"holds", "guards", "replicas", "shared", "dead-letters", "names"}

// Contents reads the node's store itself, not the node's account of it. A store
// has one user at a time, so a running process is stopped for that, and started again.
func (n *Node) Contents() Contents {
	tb := n.cluster.tb
	tb.Helper()
	var (
		contents Contents
		err      error
	)
	if n.Inside != nil {
		contents, err = readContents(n.Inside.Store)
	} else {
		if n.process != nil {
			n.Stop()
			defer n.Start()
		}
		contents, err = n.readClosedStore()
	}
	if err != nil {
		tb.Fatal(err)
	}
	return contents
}

// Alter commits to the store of a stopped node.
func (n *Node) Alter(ops ...queue.Op) {
	n.cluster.tb.Helper()
	store, err := n.openStore()
	if err == nil {
		err = errors.Join(store.Queue().Commit(context.Background(), ops, false), store.Close())
	}
	if err != nil {
		n.cluster.tb.Fatal(err)
	}
}

func (n *Node) openStore() (queue.Backend, error) {
	log := slog.New(slog.DiscardHandler)
	if n.Disk != nil {
		return checksum.Wrap(n.Disk.Open().(queue.Maintainable), log), nil
	}
	return node.OpenStore(n.Store, n.Name, log)
}

func (n *Node) readClosedStore() (_ Contents, err error) {
	store, err := n.openStore()
	if err != nil {
		return Contents{}, err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	return readContents(store)
}

func readContents(store queue.Backend) (Contents, error) {
	ctx, contents := context.Background(), Contents{Rows: map[string]int{}}
	err := store.States().Walk(ctx, func(info state.Info) error {
		contents.States = append(contents.States, info)
		return nil
	})
	for _, table := range workTables {
		rows, scanErr := store.Queue().Scan(ctx, table, "", "", 100_000)
		if err = errors.Join(err, scanErr); len(rows) > 0 {
			contents.Rows[table] = len(rows)
		}
	}
	var lanesErr error
	contents.Entries, lanesErr = store.Queue().Lanes(ctx)
	return contents, errors.Join(err, lanesErr)
}

// AwaitContents waits until check passes what the store holds.
func (n *Node) AwaitContents(check func(Contents) bool) {
	n.cluster.tb.Helper()
	Eventually(n.cluster.tb, func() error {
		contents := n.Contents()
		if check(contents) {
			return nil
		}
		if n.process != nil {
			// Each look restarts the process, which needs time of its own to get on.
			<-time.After(time.Second)
		}
		return fmt.Errorf("node %s holds %d states, entries %v and rows %v", n.Name, len(contents.States), contents.Entries, contents.Rows)
	})
}

// AwaitEmpty waits until the store has no state, no queue entry and no row of pending work.
func (n *Node) AwaitEmpty() {
	n.cluster.tb.Helper()
	n.AwaitContents(func(c Contents) bool { return len(c.States)+len(c.Entries)+len(c.Rows) == 0 })
}

// DeadLetters returns the first page of a running node's dead letters.
func (n *Node) DeadLetters() []dataplane.DeadLetter {
	tb := n.cluster.tb
	tb.Helper()
	var page struct{ DeadLetters []dataplane.DeadLetter }
	// A node answers with an error until its store is back.
	Eventually(tb, func() (err error) {
		if n.Inside != nil {
			page.DeadLetters, err = n.Inside.DeadLetters(tb.Context(), "", 1000)
			return err
		}
		answer, err := Try(http.MethodGet, n.AdminURL+"/_api/v1/dead-letters", nil, nil)
		if err != nil || answer.Status != http.StatusOK {
			return fmt.Errorf("listing dead letters: %d %.200s: %w", answer.Status, answer.Body, err)
		}
		return json.Unmarshal(answer.Body, &page)
	})
	return page.DeadLetters
}
