package rig

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/internal/units"
)

// startInside starts the node in the test's own process.
func (n *Node) startInside() {
	tb := n.cluster.tb
	tb.Helper()
	var err error
	settings := n.settings()
	if b := bubbleOf(tb); b != nil {
		if settings.Listener, err = b.network.Listen(settings.Listen); err != nil {
			tb.Fatal(err)
		}
		settings.Backend, settings.Dial = n.Disk.Open(), b.network.Dialer(n.Host)
		if settings.EmulateLinks {
			settings.Medium = b.medium
		}
	} else {
		testenv.AwaitForks()
	}
	if configure := n.cluster.options.Configure; configure != nil {
		configure(n, &settings)
	}
	if n.Inside, err = node.Start(settings); err != nil {
		tb.Fatal(err)
	}
	n.applyInside()
}

func (n *Node) killInside() {
	if b := bubbleOf(n.cluster.tb); b != nil {
		n.killed.Store(true)
		// The connections go first, or the node could tell others that its store has failed.
		b.network.Kill(n.Host)
		n.Disk.Crash()
	}
	n.Inside.Close()
	n.Inside = nil
}

func (n *Node) settings() node.Settings {
	killed := new(atomic.Bool)
	n.killed = killed
	settings := node.Settings{
		Name: n.Name, Listen: hostOf(n.URL), Store: n.Store,
		Log: slog.New(slog.NewTextHandler(logWriter{n, killed}, nil)),
		Observe: func(what activity.Note) {
			n.mu.Lock()
			defer n.mu.Unlock()
			if !killed.Load() {
				n.notes = append(n.notes, what)
			}
		},
	}
	if n.cluster.topology != "" {
		settings.Secrets = []string{Secret}
	}
	for _, flag := range slices.Concat(n.cluster.options.Flags, n.Flags) {
		var err error
		switch name, value, _ := strings.Cut(flag, "="); name {
		case "--emulate-links":
			settings.EmulateLinks = true
		case "--global-store":
			settings.GlobalStore = value
		case "--secret":
			settings.Secrets = strings.Split(value, ",")
		case "--store-limit":
			settings.StoreLimit, err = units.ParseSize(value)
		case "--max-payload":
			settings.MaxPayload, err = units.ParseSize(value)
		case "--takeover-after":
			settings.Takeover, err = units.ParseDuration(value)
		case "--temperature-file":
			settings.TemperatureFile = value
		case "--power-file":
			settings.PowerFile = value
		default:
			err = fmt.Errorf("a node in this process has no flag %s; write flags as --name=value", name)
		}
		if err != nil {
			n.cluster.tb.Fatal(err)
		}
	}
	return settings
}

func (n *Node) applyInside() {
	n.cluster.tb.Helper()
	document, _, err := manifest.Load([]string{n.cluster.File})
	if err == nil {
		err = n.Inside.Apply(document)
	}
	if err != nil {
		n.cluster.tb.Fatal(err)
	}
}
