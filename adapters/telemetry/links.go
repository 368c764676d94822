package telemetry

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"databelt.dev/databelt/internal/linkview"
)

// countPatience is how long a scrape waits for a count of the queues, before it takes the last one.
const countPatience = time.Second

// linkGauges shows what the links command does, at each scrape.
type linkGauges struct {
	list                                          func(context.Context) []linkview.Link
	up, since, declared, measured, roundTrip      *prometheus.Desc
	events, bytes, nextContact, closes, throughAt *prometheus.Desc
}

// WatchLinks adds the gauges of a node's links.
func (m *Metrics) WatchLinks(list func(context.Context) []linkview.Link) {
	desc := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("databelt_link_"+name, help, append([]string{"peer", "address"}, labels...), nil)
	}
	m.registry.MustRegister(&linkGauges{
		list:        list,
		up:          desc("up", "1 if the link carries traffic, else 0. Absent until the link has been needed."),
		since:       desc("changed_timestamp_seconds", "When the link last came up or went down."),
		declared:    desc("declared_bytes_per_second", "The rate toward the peer that the Topology gives."),
		measured:    desc("measured_bytes_per_second", "The rate toward the peer that was measured."),
		roundTrip:   desc("round_trip_seconds", "The round trip that was measured."),
		events:      desc("queued_events", "This node's deliveries that wait for the link.", "class"),
		bytes:       desc("queued_bytes", "Bytes that wait for the link, this node's and those that it relays.", "class"),
		nextContact: desc("next_contact_timestamp_seconds", "When the link's next contact opens."),
		closes:      desc("closes_timestamp_seconds", "When the contact that is open closes."),
		throughAt:   desc("through_timestamp_seconds", "When all that waits is expected to have crossed."),
	})
}

func (g *linkGauges) Describe(to chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{g.up, g.since, g.declared, g.measured, g.roundTrip, g.events, g.bytes, g.nextContact, g.closes, g.throughAt} {
		to <- desc
	}
}

func (g *linkGauges) Collect(to chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), countPatience)
	defer cancel()
	// Several links to a peer that dials out have the same labels. The first has the queue.
	seen := map[[2]string]bool{}
	for _, link := range g.list(ctx) {
		if labels := [2]string{link.Peer, link.Address}; !seen[labels] {
			seen[labels] = true
			g.collect(to, &link)
		}
	}
}

// collect leaves out what is unknown, since no figure is better than a zero that is not true.
func (g *linkGauges) collect(to chan<- prometheus.Metric, link *linkview.Link) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		if metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, value, append([]string{link.Peer, link.Address}, labels...)...); err == nil {
			to <- metric
		}
	}
	switch link.State {
	case linkview.Up:
		gauge(g.up, 1)
	case linkview.Down:
		gauge(g.up, 0)
	}
	for desc, value := range map[*prometheus.Desc]float64{g.declared: link.Declared / 8, g.measured: link.Measured / 8, g.roundTrip: link.RoundTripSeconds} {
		if value > 0 {
			gauge(desc, value)
		}
	}
	for desc, at := range map[*prometheus.Desc]time.Time{g.since: link.Since, g.nextContact: link.NextContact.Opens, g.closes: link.Closes, g.throughAt: link.Through} {
		if !at.IsZero() {
			gauge(desc, float64(at.UnixMilli())/1000)
		}
	}
	if link.Counted.IsZero() {
		return
	}
	for _, class := range linkview.Classes {
		queued := link.Queue[class.String()]
		gauge(g.events, float64(queued.Events), class.String())
		gauge(g.bytes, float64(queued.Bytes), class.String())
	}
}
