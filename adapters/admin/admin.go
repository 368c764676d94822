// Package admin serves a node's admin address: the page, the API behind it and
// the metrics. Any node's address covers the whole installation, as it asks the
// others over the peer transport. The package serves the databelt command: its
// Go names take internal types, and only the routes are for others to rely on.
package admin

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"path"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/history"
	"databelt.dev/databelt/internal/linkview"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/internal/usage"
	"databelt.dev/databelt/placement"
)

//go:embed page
var page embed.FS

// Config is what the admin side of a node is made of.
type Config struct {
	// URL is where the node takes events.
	Name, URL string
	Node      dataplane.Node
	Peers     peering.Client
	Snapshot  func() *placement.Snapshot
	History   *history.History
	// Census counts what the node holds.
	Census  *usage.Cache
	Links   *linkview.View
	Metrics http.Handler
	// Backup writes a copy of the node's store, for whoever shows one of Secrets.
	Backup  func(context.Context, io.Writer) error
	Secrets []string
	// Token, if set, must come with every request for data. If not, only requests
	// for a loopback host are served.
	Token string
}

// Server is the admin side of one node.
type Server struct {
	config     Config
	routes     *http.ServeMux
	ops        rpc.Mux
	overview   shared[overview]
	network    shared[network]
	steps      stepCache
	challenges challenges
}

// New returns a Server, which runs nothing between requests.
func New(config Config) *Server {
	s := &Server{config: config, routes: http.NewServeMux()}
	s.registerOps()
	s.routes.HandleFunc("GET /{$}", servePage)
	s.routes.HandleFunc("GET /page/{file}", servePage)
	s.routes.Handle("GET /metrics", s.guarded(config.Metrics))
	s.routes.Handle("POST "+adminapi.BackupPath, s.guarded(http.HandlerFunc(s.serveBackup)))
	for pattern, answer := range map[string]func(*http.Request) (any, error){
		"GET " + adminapi.WorkflowsPath + "{id...}":    s.serveTrace,
		"GET " + adminapi.StatesPath:                   s.serveStates,
		"GET " + adminapi.LinksPath:                    s.serveLinks,
		"GET " + adminapi.DeadLettersPath:              s.serveDeadLetters,
		"POST " + adminapi.DeadLettersPath + "/replay": s.serveSettle,
		"POST " + adminapi.DeadLettersPath + "/drop":   s.serveSettle,
		"POST " + adminapi.ChallengePath:               s.serveChallenge,
		"GET " + adminapi.DrainPath:                    s.serveDrain,
		"POST " + adminapi.DrainPath:                   s.serveDrain,
		"DELETE " + adminapi.DrainPath:                 s.serveDrain,
		// These two are the page's own, and change with it.
		"GET /page/data/overview": s.serveOverview,
		"GET /page/data/network":  s.serveNetwork,
	} {
		s.routes.Handle(pattern, s.guarded(inJSON(answer)))
	}
	return s
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	protect(w.Header())
	if s.config.Token == "" && !IsLoopback(r.Host) {
		writeError(w, refuse(http.StatusForbidden, "without --admin-token this address answers only to localhost and loopback addresses"))
		return
	}
	s.routes.ServeHTTP(w, r)
}

// contentTypes does not leave the types to the system, whose table may be wrong.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8",
	".svg": "image/svg+xml", ".json": "application/json", ".txt": "text/plain; charset=utf-8",
}

func servePage(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("file")
	if name == "" {
		name = "index.html"
	}
	content, err := fs.ReadFile(page, "page/"+name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", contentTypes[path.Ext(name)])
	_, _ = w.Write(content)
}

func refuse(status int, format string, args ...any) *adminapi.Refusal {
	return &adminapi.Refusal{Status: status, Failure: adminapi.Failure{Error: fmt.Sprintf(format, args...)}}
}

func inJSON(answer func(*http.Request) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if value, err := answer(r); err != nil {
			writeError(w, err)
		} else {
			writeJSON(w, http.StatusOK, value)
		}
	})
}

func writeError(w http.ResponseWriter, err error) {
	var refusal *adminapi.Refusal
	if !errors.As(err, &refusal) {
		refusal = refuse(http.StatusServiceUnavailable, "%s", redact.Secrets(err.Error()))
	}
	writeJSON(w, refusal.Status, refusal.Failure)
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value)
}
