package telemetry

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"databelt.dev/databelt/internal/usage"
)

// scrapePatience is within Prometheus's default timeout of 10 s.
const scrapePatience = 3 * time.Second

// holdings reads its gauges from the store at each scrape.
type holdings struct {
	metrics                           *Metrics
	usage                             *usage.Cache
	backlog, deadLetters, used, limit *prometheus.Desc
}

// Watch adds the gauges of what a node holds.
func (m *Metrics) Watch(c *usage.Cache) {
	m.registry.MustRegister(holdings{
		metrics: m, usage: c,
		backlog:     prometheus.NewDesc("databelt_backlog", "Deliveries that wait or are under way on this node.", []string{"trigger"}, nil),
		deadLetters: prometheus.NewDesc("databelt_dead_letters_held", "Dead letters that this node holds.", []string{"trigger"}, nil),
		used:        prometheus.NewDesc("databelt_store_used_bytes", "Bytes of states and queued events in the store.", nil, nil),
		limit:       prometheus.NewDesc("databelt_store_limit_bytes", "Bytes that the store can hold, if that is known.", nil, nil),
	})
}

func (h holdings) Describe(to chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{h.backlog, h.deadLetters, h.used, h.limit} {
		to <- desc
	}
}

func (h holdings) Collect(to chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapePatience)
	defer cancel()
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		if metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, value, labels...); err == nil {
			to <- metric
		}
	}
	held, err := h.usage.Take(ctx)
	gauge(h.used, float64(held.Used))
	if held.Limit > 0 {
		gauge(h.limit, float64(held.Limit))
	}
	if err != nil {
		// No figure is better than a zero that is not true.
		return
	}
	for trigger := range *h.metrics.schemes.Load() {
		gauge(h.backlog, float64(held.Backlog[trigger]), trigger)
		gauge(h.deadLetters, float64(held.DeadLetters[trigger]), trigger)
	}
}
