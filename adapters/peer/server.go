package peer

import (
	"context"
	"io"
	"net/http"
	"strings"

	"databelt.dev/databelt/adapters/peer/internal/router"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

// Handler serves the paths under /_api/v1/peer/. It takes connections over, so
// whatever wraps its ResponseWriter must have an Unwrap or Hijack method.
func (t *Transport) Handler(server peering.Server) http.Handler {
	t.server.Store(&server)
	legacy := t.legacy.Handler(server)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, session.Path) {
			t.sessions.ServeHTTP(w, r)
		} else {
			legacy.ServeHTTP(w, r)
		}
	})
}

// server serves the transport's own requests, and passes on the rest.
type server struct{ *Transport }

func (s server) of(op string) peering.Server {
	if plane := s.server.Load(); plane != nil && op != string(router.OpWatch) {
		return *plane
	}
	return &s.own
}

func (s server) Answer(ctx context.Context, from, op string, message []byte) ([]byte, error) {
	return s.of(op).Answer(ctx, from, op, message)
}

func (s server) Receive(ctx context.Context, from, op string, message []byte, stream peering.Stream) ([]byte, error) {
	return s.of(op).Receive(ctx, from, op, message, stream)
}

func (s server) Supply(ctx context.Context, from, op string, message []byte, stream io.Writer) error {
	return s.of(op).Supply(ctx, from, op, message, stream)
}
