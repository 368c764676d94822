// Package feedhub is the controller's side of the routes feed. It hands the
// latest document to nodes, and knows which of them have it.
package feedhub

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/adapters/internal/feedwire"
	"databelt.dev/databelt/internal/routes"
)

const (
	// ContactWindow is how long after its last report a node counts as in contact.
	ContactWindow = feedwire.Hold + 7*time.Second
	// keptVersions bounds the history. A node further behind counts as having nothing.
	keptVersions = 1024
)

// Serial counts the documents that one Hub has published, from 1.
type Serial uint64

// Hub serves one term of leadership. It is safe for concurrent use.
type Hub struct {
	secrets func() []string
	// reported is called, with no lock held, when Progress may have changed other than by time passing.
	reported func()

	mu      sync.Mutex
	current *edition
	serials map[string]Serial
	nodes   map[string]*contact
}

type edition struct {
	serial   Serial
	version  string
	packed   []byte
	replaced chan struct{}
}

type contact struct {
	seen   time.Time
	report feedwire.Report
}

func (c *contact) recent() bool { return time.Since(c.seen) < ContactWindow }

// New returns a Hub that answers 503 until its first Publish.
func New(secrets func() []string, reported func()) *Hub {
	return &Hub{secrets: secrets, reported: reported, serials: map[string]Serial{}}
}

// Publish makes a sealed document the current one. A host that is new to the
// Hub and is expected counts as in contact for one window, since it may be
// taking events and only not have called yet.
func (h *Hub) Publish(document *routes.Document, expected func(node string) bool) (Serial, error) {
	h.mu.Lock()
	previous := h.current
	h.mu.Unlock()
	if previous != nil && previous.version == document.Version {
		return previous.serial, nil
	}
	packed, err := feedwire.Pack(document)
	if err != nil {
		return 0, err
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	next := &edition{serial: 1, version: document.Version, packed: packed, replaced: make(chan struct{})}
	if h.current != nil {
		next.serial = h.current.serial + 1
		close(h.current.replaced)
	}
	h.current, h.serials[next.version] = next, next.serial
	maps.DeleteFunc(h.serials, func(_ string, serial Serial) bool { return serial+keptVersions <= next.serial })

	nodes := map[string]*contact{}
	for _, node := range document.Topology.Nodes {
		switch known := h.nodes[node.Name]; {
		case !node.Runs():
		case known != nil:
			nodes[node.Name] = known
		case expected(node.Name):
			nodes[node.Name] = &contact{seen: time.Now()}
		default:
			nodes[node.Name] = &contact{}
		}
	}
	h.nodes = nodes
	return next.serial, nil
}

// Progress says how far the nodes in contact have come.
type Progress struct {
	InContact int
	// Everywhere is the oldest document that any of them runs, or zero if one has none that is known.
	Everywhere Serial
	// Refusal is for people, and set if one of them refuses the current document.
	Refusal string
}

// Progress returns the present Progress.
func (h *Hub) Progress() Progress {
	h.mu.Lock()
	defer h.mu.Unlock()
	var progress Progress
	var held []Serial
	var refusals []string
	for name, node := range h.nodes {
		if !node.recent() {
			continue
		}
		held = append(held, h.serials[node.report.Version])
		if node.report.Refused == h.current.version {
			refusals = append(refusals, fmt.Sprintf("node %s cannot use the routes: %.500s", name, node.report.Why))
		}
	}
	if len(held) > 0 {
		progress.InContact, progress.Everywhere = len(held), slices.Min(held)
	}
	if len(refusals) > 0 {
		progress.Refusal = slices.Min(refusals)
	}
	return progress
}

// Measured returns what each node last reported of its links, by the names of both ends.
func (h *Hub) Measured() map[[2]string]feedwire.Link {
	h.mu.Lock()
	defer h.mu.Unlock()
	links := map[[2]string]feedwire.Link{}
	for from, node := range h.nodes {
		for to, link := range node.report.Links {
			links[[2]string{from, to}] = link
		}
	}
	return links
}

// ServeHTTP answers a node's report.
func (h *Hub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, feedwire.MaxRequest))
	if err != nil {
		http.Error(w, "cannot read the report: "+err.Error(), http.StatusBadRequest)
		return
	}
	report, exchange, err := feedwire.OpenRequest(h.secrets(), body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusUnauthorized)
		return
	}
	current, err := h.record(report)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	h.reported()

	var packed []byte
	if current.version != report.Version && current.version != report.Refused {
		packed = current.packed
	} else {
		select {
		case <-current.replaced:
			packed = h.packedFor(report.Node)
		case <-time.After(feedwire.Hold):
		case <-r.Context().Done():
		}
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	_, _ = w.Write(exchange.SealAnswer(packed)) // A node that is gone asks again.
}

func (h *Hub) record(report feedwire.Report) (*edition, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch node := h.nodes[report.Node]; {
	case h.current == nil:
		return nil, errors.New("the controller has not read the whole cluster yet")
	case node == nil:
		// It would take a document without hosts to mean that it is the only node.
		return nil, fmt.Errorf("node %q has no address in the topology yet", report.Node)
	case node.recent() && !report.Sent.After(node.report.Sent):
		return nil, errors.New("the report is older than the node's last one")
	default:
		node.seen, node.report = time.Now(), report
		return h.current, nil
	}
}

func (h *Hub) packedFor(node string) []byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.nodes[node] == nil {
		return nil
	}
	return h.current.packed
}
