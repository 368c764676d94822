package intake

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func start(t *testing.T) (*parttest.Node, *Service) {
	a, _ := parttest.Start(t, parttest.Trigger("here", nil), parttest.Trigger("there", func(r *routes.Trigger) { r.Options.Node = "b" }))
	return a, &Service{
		Self: a.Name, MaxPayload: 1 << 20, Router: a.Router, Ledger: a.Ledger, Payloads: a.Payloads, Space: a.Space, Transfers: a.Transfers,
		Placer: a.Placer, Replicas: new(replica.Service), Signer: grant.NewSigner("", []string{"secret"}, a.Ledger), Report: a.Report,
	}
}

// batchOf returns a request with an event of each size.
func batchOf(sizes ...int) *http.Request {
	var events []string
	for _, size := range sizes {
		events = append(events, fmt.Sprintf(`{"specversion":"1.0","id":"1","source":"s","type":"e","datacontenttype":"text/plain","data":%q}`, strings.Repeat("x", size)))
	}
	r := httptest.NewRequest(http.MethodPost, "/ns/b", strings.NewReader("["+strings.Join(events, ",")+"]"))
	r.Header.Set("Content-Type", "application/cloudevents-batch+json")
	return r
}

func TestARequestIsQueuedWholeOrLeavesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, s := start(t)
		refused, taken := httptest.NewRecorder(), httptest.NewRecorder()
		s.ServeHTTP(refused, batchOf(record.InlineLimit+1, 2<<20))
		if time.Sleep(time.Second); refused.Code != 413 || a.Space.Used() != 0 || s.buffered.Load() != 0 {
			t.Errorf("%d, with %d bytes in the store and %d in memory", refused.Code, a.Space.Used(), s.buffered.Load())
		}

		s.ServeHTTP(taken, batchOf(record.InlineLimit, record.InlineLimit+1))
		here, there := a.Jobs(record.CallStage, "here"), a.Jobs(record.SendStage, "there")
		if taken.Code != 202 || len(here) != 2 || len(there) != 2 {
			t.Fatalf("%d %s, with %d and %d deliveries", taken.Code, taken.Body, len(here), len(there))
		}
		if small, large := here[0].Delivery, here[1].Delivery; len(small.Data) != record.InlineLimit || large.State.ID != there[1].Delivery.State.ID || !a.Has(*large.State) {
			t.Errorf("the small event has %d bytes, and the large one %+v", len(small.Data), large.State)
		}
	})
}

func TestAForwardedEventPassesALimitThatASenderDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, s := start(t)
		a.Space.Limit = 1000
		w := httptest.NewRecorder()
		s.ServeHTTP(w, batchOf(2000))
		if err := s.Forward(batchOf(2000)); err != nil || w.Code != 413 || len(a.Jobs(record.CallStage, "here")) != 1 {
			t.Errorf("the sender got %d, and the forwarded event %v", w.Code, err)
		}
	})
}
