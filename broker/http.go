package broker

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/outbound"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/dataplane"
)

// httpRoutes serves the node's listener, apart from the traffic of peers.
type httpRoutes struct {
	ready func() error
	// enter admits new work, unless the node is being drained.
	enter          func() (done func(), _ error)
	ingress, reads http.Handler
}

func (h httpRoutes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch path := r.URL.Path; {
	case r.Method == http.MethodOptions:
		w.Header().Set("Allow", "POST, OPTIONS")
		w.Header().Set("WebHook-Allowed-Origin", "*")
		w.Header().Set("WebHook-Allowed-Rate", "*")
	case path == "/readyz":
		done, err := h.enter()
		if done(); err == nil {
			err = h.ready()
		}
		if err != nil {
			httpio.WriteError(w, err)
			return
		}
		fallthrough
	case path == "/healthz":
		fmt.Fprintln(w, "ok")
	case strings.HasPrefix(path, grant.Prefix):
		h.reads.ServeHTTP(w, r)
	default:
		done, err := h.enter()
		defer done()
		if err != nil && r.Method == http.MethodPost {
			httpio.RefuseUpload(w, r, err)
			return
		}
		h.ingress.ServeHTTP(w, r)
	}
}

// inventory makes a dataplane.Inventory of the parts that hold things.
type inventory struct {
	*deadletter.Store
	*space.Manager
	*outbound.Counter
	states  func(context.Context, string, int) ([]dataplane.State, error)
	backlog func(context.Context) (map[string]int, error)
}

func (i inventory) Backlog(ctx context.Context) (map[string]int, error) { return i.backlog(ctx) }

func (i inventory) States(ctx context.Context, after string, limit int) ([]dataplane.State, error) {
	return i.states(ctx, after, limit)
}
