// Package telemetry turns a node's notes into Prometheus metrics, and exports
// its OpenTelemetry spans. It serves the databelt command: its Go names take
// internal types, and only the metrics and spans are for others to rely on.
package telemetry

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
)

// Senders choose event types and subscribers choose statuses, so both are bounded.
const (
	maxTypesOfBroker  = 100
	maxTypesOfTrigger = 20
	maxTypeBytes      = 200
	maxStatuses       = 12
	maxRoutes         = 50_000
)

var (
	knativeBuckets = []float64{0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10}
	// A handoff may wait for a satellite's next pass.
	handoffBuckets = []float64{0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120, 600, 3600}
)

// Metrics are the metrics of one node.
type Metrics struct {
	registry *prometheus.Registry
	scheme   string

	dispatch, process, handoff                  *prometheus.HistogramVec
	misses, reads, deadLettered, unread, onLink *prometheus.CounterVec
	expired, transferCount, transferBytes       *prometheus.CounterVec
	fetched                                     prometheus.Counter

	brokers, triggers table[string, *route]
	links             table[string, link]
	transfers         table[transferKind, transferSeries]
	// schemes holds the scheme of each Trigger's subscriber.
	schemes atomic.Pointer[map[string]string]
}

// route holds the series of a Broker's ingress or of one Trigger.
type route struct {
	// labels are Knative's, up to the event type.
	labels   []string
	maxTypes int
	types    table[string, *typed]
	overflow func() *typed
	process  *prometheus.HistogramVec

	handoff                                                     prometheus.Observer
	misses, localReads, remoteReads, deadLettered, unreadStates prometheus.Counter
	expired                                                     prometheus.Counter
}

// typed holds the series of one event type on a route.
type typed struct {
	labels   []string
	process  func() prometheus.Observer
	dispatch table[int, prometheus.Observer]
}

type link struct{ sent, received prometheus.Counter }

// NewMetrics returns the metrics of a node that takes events over TLS if secure is set.
func NewMetrics(secure bool) *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry(), scheme: "http"}
	if secure {
		m.scheme = "https"
	}
	m.schemes.Store(&map[string]string{})
	histogram := func(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
		vector := prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, labels)
		m.registry.MustRegister(vector)
		return vector
	}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		vector := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
		m.registry.MustRegister(vector)
		return vector
	}
	knative := []string{
		"kn_broker_name", "kn_broker_namespace", "url_scheme",
		"messaging_system", "messaging_operation_name", "messaging_destination_name", "cloudevents_type",
	}
	m.dispatch = histogram("kn_eventing_dispatch_duration_seconds", "Time to queue an event at ingress, or for one call to a subscriber.",
		knativeBuckets, append(knative, "http_response_status_code")...)
	m.process = histogram("kn_eventing_process_duration_seconds", "Time from an event's arrival to its first call.", knativeBuckets, knative...)
	m.handoff = histogram("databelt_handoff_duration_seconds", "Time from the producer's first byte to the consumer's last.", handoffBuckets, "trigger")
	m.misses = counter("databelt_slo_misses_total", "Handoffs that took longer than their SLO.", "trigger")
	m.reads = counter("databelt_state_reads_total", "Reads of states by subscribers, by whether this node was the elected holder.", "trigger", "locality")
	m.deadLettered = counter("databelt_dead_letters_total", "Deliveries that were kept as dead letters.", "trigger")
	m.unread = counter("databelt_unread_states_total", "Times that a subscriber again acknowledged a key without reading its state.", "trigger")
	m.expired = counter("databelt_expired_total", "Deliveries that were dropped for being older than their Trigger's max-age.", "trigger")
	m.transferCount = counter("databelt_state_transfers_total", "Transfers of states that this node began, by whether they were cut.", "peer", "direction", "outcome")
	m.transferBytes = counter("databelt_state_transfer_bytes_total", "Bytes of states in those transfers, before compression.", "peer", "direction", "outcome")
	m.onLink = counter("databelt_link_bytes_total", "Bytes on the wire between this node and a peer.", "peer", "direction")
	m.fetched = counter("databelt_state_fetched_bytes_total", "Bytes of states that this node lacked and had to fetch.").WithLabelValues()
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	// A store that is out of reach costs only its own gauges.
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

// Apply tells of new routes. The series of deleted Brokers and Triggers go.
func (m *Metrics) Apply(document *routes.Document) {
	brokers, schemes := map[string]bool{}, map[string]string{}
	for _, b := range document.Brokers {
		brokers[b.ID()] = true
	}
	for _, t := range document.Triggers {
		scheme, _, _ := strings.Cut(t.Subscriber.URL, ":")
		schemes[t.ID()] = strings.ToLower(scheme)
	}
	before := *m.schemes.Swap(&schemes)
	m.brokers.keep(func(id string) bool {
		if !brokers[id] {
			m.forget(destination("broker", id), "")
		}
		return brokers[id]
	})
	m.triggers.keep(func(id string) bool {
		scheme, exists := schemes[id]
		if !exists {
			m.forget(destination("trigger", id), id)
		}
		return exists && scheme == before[id]
	})
}

func (m *Metrics) forget(destination, trigger string) {
	m.dispatch.DeletePartialMatch(prometheus.Labels{"messaging_destination_name": destination})
	m.process.DeletePartialMatch(prometheus.Labels{"messaging_destination_name": destination})
	for _, vector := range []*prometheus.MetricVec{
		m.handoff.MetricVec, m.misses.MetricVec, m.reads.MetricVec, m.deadLettered.MetricVec, m.unread.MetricVec, m.expired.MetricVec,
	} {
		vector.DeletePartialMatch(prometheus.Labels{"trigger": trigger})
	}
}

// Observe counts a note.
func (m *Metrics) Observe(what *activity.Note) {
	switch what.Kind {
	case activity.Accepted:
		if r, found := m.brokers.get(what.Broker, maxRoutes, m.newBroker); found {
			m.dispatchOf(r.of(what.Type), http.StatusAccepted).Observe(what.Took.Seconds())
		}
	case activity.Fetched:
		m.fetched.Add(float64(max(what.Size, 0)))
		m.observeTransfer(what)
	case activity.Transferred:
		m.observeTransfer(what)
	case activity.Attempted, activity.HandedOff, activity.Read, activity.DeadLettered, activity.Unread, activity.Expired:
		if what.Trigger == "" {
			return
		}
		build := func(id string) (string, *route) { return m.newTrigger(what.Broker, id) }
		if r, found := m.triggers.get(what.Trigger, maxRoutes, build); found {
			m.observeDelivery(r, what)
		}
	}
}

func (m *Metrics) observeDelivery(r *route, what *activity.Note) {
	switch what.Kind {
	case activity.Attempted:
		t := r.of(what.Type)
		m.dispatchOf(t, what.Status).Observe(what.Took.Seconds())
		if what.Attempt == 1 {
			t.process().Observe(max(what.Waited, 0).Seconds())
		}
	case activity.HandedOff:
		r.handoff.Observe(max(what.Took, 0).Seconds())
		if what.SLO > 0 && what.Took > what.SLO {
			r.misses.Inc()
		}
	case activity.Read:
		if what.Peer == "" || what.Peer == what.Node {
			r.localReads.Inc()
		} else {
			r.remoteReads.Inc()
		}
	case activity.DeadLettered:
		r.deadLettered.Inc()
	case activity.Unread:
		r.unreadStates.Inc()
	case activity.Expired:
		r.expired.Inc()
	}
}

// Moved counts the bytes on the wire to and from a peer.
func (m *Metrics) Moved(peer string, sent, received int64) {
	l, found := m.links.get(peer, maxRoutes, func(peer string) (string, link) {
		label := strings.ToValidUTF8(peer, "?")
		return peer, link{m.onLink.WithLabelValues(label, "sent"), m.onLink.WithLabelValues(label, "received")}
	})
	if found {
		l.sent.Add(float64(sent))
		l.received.Add(float64(received))
	}
}

func (m *Metrics) newRoute(broker, scheme, destination string, maxTypes int) *route {
	namespace, name, _ := strings.Cut(broker, "/")
	r := &route{labels: []string{name, namespace, scheme, "knative", "send", destination}, maxTypes: maxTypes, process: m.process}
	r.overflow = sync.OnceValue(func() *typed { return r.newTyped(other) })
	return r
}

func (m *Metrics) newBroker(id string) (string, *route) {
	id = strings.Clone(id)
	return id, m.newRoute(id, m.scheme, destination("broker", id), maxTypesOfBroker)
}

func (m *Metrics) newTrigger(broker, id string) (string, *route) {
	id = strings.Clone(id)
	r := m.newRoute(broker, cmp.Or((*m.schemes.Load())[id], "http"), destination("trigger", id), maxTypesOfTrigger)
	r.handoff, r.misses = m.handoff.WithLabelValues(id), m.misses.WithLabelValues(id)
	r.localReads, r.remoteReads = m.reads.WithLabelValues(id, "local"), m.reads.WithLabelValues(id, "remote")
	r.deadLettered, r.unreadStates = m.deadLettered.WithLabelValues(id), m.unread.WithLabelValues(id)
	r.expired = m.expired.WithLabelValues(id)
	return id, r
}

func (r *route) of(eventType string) *typed {
	if len(eventType) <= maxTypeBytes {
		if t, found := r.types.get(eventType, r.maxTypes, func(eventType string) (string, *typed) {
			// The type may be part of a request's far larger text.
			eventType = strings.Clone(eventType)
			return eventType, r.newTyped(strings.ToValidUTF8(eventType, "?"))
		}); found {
			return t
		}
	}
	return r.overflow()
}

func (r *route) newTyped(eventType string) *typed {
	t := &typed{labels: slices.Concat(r.labels, []string{eventType})}
	t.process = sync.OnceValue(func() prometheus.Observer { return r.process.WithLabelValues(t.labels...) })
	return t
}

func (m *Metrics) dispatchOf(t *typed, status int) prometheus.Observer {
	series := func(code string) prometheus.Observer {
		return m.dispatch.WithLabelValues(slices.Concat(t.labels, []string{code})...)
	}
	if observer, found := t.dispatch.get(status, maxStatuses, func(status int) (int, prometheus.Observer) {
		return status, series(strconv.Itoa(status))
	}); found {
		return observer
	}
	return series(other)
}
