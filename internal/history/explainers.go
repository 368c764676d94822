package history

import (
	"maps"
	"strings"
	"sync"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
)

// keptVersions is how many versions of a Broker's filters can still explain
// their events. Each keeps a whole set of routes in memory.
const keptVersions = 4

// explainers numbers the filters that events met, since a record holds no pointers.
type explainers struct {
	mu       sync.RWMutex
	byBroker map[string][]version
	last     int64
}

type version struct {
	id      int64
	filters activity.Explainer
}

func (x *explainers) find(broker string, filters activity.Explainer) int64 {
	for _, v := range x.byBroker[broker] {
		if v.filters == filters {
			return v.id
		}
	}
	return 0
}

func (x *explainers) idOf(broker string, filters activity.Explainer) int64 {
	x.mu.RLock()
	id := x.find(broker, filters)
	x.mu.RUnlock()
	if id != 0 || filters == nil {
		return id
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if id := x.find(broker, filters); id != 0 {
		return id
	}
	if x.byBroker == nil {
		x.byBroker = map[string][]version{}
	}
	x.last++
	older := x.byBroker[broker]
	x.byBroker[strings.Clone(broker)] = append([]version{{x.last, filters}}, older[:min(len(older), keptVersions-1)]...)
	return x.last
}

// Apply tells of new routes, so that the filters of deleted Brokers can go.
func (h *History) Apply(document *routes.Document) {
	exists := map[string]bool{}
	for _, b := range document.Brokers {
		exists[b.ID()] = true
	}
	h.explainers.mu.Lock()
	defer h.explainers.mu.Unlock()
	maps.DeleteFunc(h.explainers.byBroker, func(broker string, _ []version) bool { return !exists[broker] })
}

// Unmatched says why an accepted event did not match each other Trigger, by the
// filters of its own time. It returns nil if those are no longer kept.
func (h *History) Unmatched(e Entry) map[string]string {
	h.explainers.mu.RLock()
	versions := h.explainers.byBroker[e.Broker]
	h.explainers.mu.RUnlock()
	for _, v := range versions {
		if v.id == e.explainer {
			return v.filters.Unmatched(e.Attributes)
		}
	}
	return nil
}
