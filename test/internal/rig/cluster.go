// Package rig runs Databelt nodes for the test suites: as real processes, inside
// the test's own where it needs to look into them, or in memory on a fake clock.
package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/node"
)

// Secret is what the nodes of a Cluster share.
const Secret = "a secret for tests only"

// StoreKind selects a store.
type StoreKind string

// The stores.
const (
	Folder StoreKind = "folder"
	Redis  StoreKind = "redis"
)

// EachStore runs a parallel subtest for each store.
func EachStore(t *testing.T, test func(*testing.T, StoreKind)) {
	for _, kind := range []StoreKind{Folder, Redis} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

// Options describe a Cluster.
type Options struct {
	// Manifests are the Brokers and Triggers. See Broker and Trigger.
	Manifests string
	// Nodes are names, each optionally followed by a space and more YAML fields:
	// "sat-1 type: satellite". With none there is one node and no Topology.
	// "site dialOut: true" gets no address in the Topology, but still listens for senders.
	// "sat relay", or "sat relay, type: satellite", is only listed: it has no address and no Node.
	Nodes []string
	// Links are the Topology's, as the insides of YAML maps:
	// "from: a, to: b, latency: 5ms, bandwidth: 80Mbps".
	Links []string
	// Store is Folder by default. With Redis, each node has a server of its own.
	Store StoreKind
	// Flags are added to serve's.
	Flags []string
	// InProcess runs the nodes in this process, which gives Node.Inside and
	// Node.Notes. Of Flags, only those that Node.settings knows can be used.
	// On the fake clock it is always set.
	InProcess bool
	// Configure may change the settings of a node in this process, at each start.
	// A long run replaces Log and Observe, since the rig keeps all that they get.
	Configure func(*Node, *node.Settings)
	// Stopped leaves the nodes for the test to start.
	Stopped bool
}

// Cluster is a set of nodes that share their manifests.
type Cluster struct {
	Nodes []*Node
	// File holds the manifests.
	File string

	tb       testing.TB
	options  Options
	topology string
}

// Start starts the nodes, waits until they are ready, and stops them when the test ends.
func Start(tb testing.TB, options Options) *Cluster {
	tb.Helper()
	if bubbleOf(tb) != nil {
		if options.InProcess = true; options.Store != "" {
			tb.Fatal("on the fake clock the store is in memory")
		}
	}
	c := &Cluster{tb: tb, options: options, File: filepath.Join(tb.TempDir(), "manifests.yaml")}
	var nodes, links []string
	for _, spec := range options.Nodes {
		name, fields, _ := strings.Cut(spec, " ")
		if first, rest, _ := strings.Cut(fields, ","); first == "relay" {
			nodes = append(nodes, fmt.Sprintf("{name: %s, %s}", name, rest))
			continue
		}
		n := newNode(c, name)
		c.Nodes = append(c.Nodes, n)
		if !strings.Contains(fields, "dialOut: true") {
			fields = fmt.Sprintf("address: %q, %s", n.URL, fields)
		}
		nodes = append(nodes, fmt.Sprintf("{name: %s, %s}", name, fields))
	}
	for _, link := range options.Links {
		links = append(links, "{"+link+"}")
	}
	if len(nodes) == 0 {
		c.Nodes = []*Node{newNode(c, "local")}
	} else {
		c.topology = fmt.Sprintf("---\napiVersion: databelt.dev/v1alpha1\nkind: Topology\nmetadata: {name: test}\nspec:\n  nodes: [%s]\n  links: [%s]\n",
			strings.Join(nodes, ", "), strings.Join(links, ", "))
	}
	c.Write(options.Manifests)
	if !options.Stopped {
		for _, n := range c.Nodes {
			n.Launch()
		}
		for _, n := range c.Nodes {
			n.AwaitReady()
		}
	}
	return c
}

// Single starts one node with no Topology.
func Single(tb testing.TB, options Options) *Node {
	tb.Helper()
	return Start(tb, options).Nodes[0]
}

// Node returns a node by name.
func (c *Cluster) Node(name string) *Node {
	c.tb.Helper()
	for _, n := range c.Nodes {
		if n.Name == name {
			return n
		}
	}
	c.tb.Fatalf("there is no node %s", name)
	return nil
}

// Write replaces the Brokers and Triggers in the file, and waits for nothing.
func (c *Cluster) Write(manifests string) {
	c.tb.Helper()
	if err := os.WriteFile(c.File, []byte(manifests+"\n"+c.topology), 0o600); err != nil {
		c.tb.Fatal(err)
	}
}

// Reload replaces the Brokers and Triggers, and waits until every running node has the new ones.
func (c *Cluster) Reload(manifests string) {
	c.tb.Helper()
	var waits []func()
	for _, n := range c.Nodes {
		waits = append(waits, n.expectReload())
	}
	c.Write(manifests)
	for _, wait := range waits {
		wait()
	}
}

// AwaitEmpty waits until no node's store has a state or a queue entry.
func (c *Cluster) AwaitEmpty() {
	c.tb.Helper()
	for _, n := range c.Nodes {
		n.AwaitEmpty()
	}
}
