package telemetry

import (
	"cmp"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"databelt.dev/databelt/internal/activity"
)

// globalStore stands for the global store among the peers.
const globalStore = "_global"

// transferKind is the labels of a transfer.
type transferKind struct{ peer, direction, outcome string }

type transferSeries struct{ count, bytes prometheus.Counter }

// observeTransfer counts a Transferred or a Fetched note.
func (m *Metrics) observeTransfer(what *activity.Note) {
	kind := transferKind{cmp.Or(what.Peer, globalStore), "sent", "whole"}
	if what.Kind == activity.Fetched {
		kind.direction = "fetched"
	}
	if what.Detail != "" {
		if what.Size <= 0 {
			// It never began, as when the peer is down.
			return
		}
		kind.outcome = "cut"
	}
	series, found := m.transfers.get(kind, maxRoutes, func(kind transferKind) (transferKind, transferSeries) {
		kind.peer = strings.Clone(kind.peer)
		labels := []string{strings.ToValidUTF8(kind.peer, "?"), kind.direction, kind.outcome}
		return kind, transferSeries{m.transferCount.WithLabelValues(labels...), m.transferBytes.WithLabelValues(labels...)}
	})
	if found {
		series.count.Inc()
		series.bytes.Add(float64(max(what.Size, 0)))
	}
}
