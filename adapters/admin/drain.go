package admin

import (
	"net/http"

	"databelt.dev/databelt/internal/adminapi"
)

func (s *Server) serveDrain(r *http.Request) (any, error) {
	if r.Method == http.MethodPost || r.Method == http.MethodDelete {
		s.config.Node.SetDraining(r.Method == http.MethodPost)
	}
	return adminapi.Drain{Node: s.config.Name, DrainStatus: s.config.Node.DrainStatus()}, nil
}
