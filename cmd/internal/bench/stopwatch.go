package bench

import (
	"net/http"
	"sync"
	"time"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/state"
)

// moment names something that happens once in each workflow.
type moment struct{ workflow, step, what string }

// What a step does.
const (
	readLastByte   = "read its last byte"
	ended          = "ended"
	wroteFirstByte = "wrote its first byte"
)

// stopwatch takes times in the functions, so that they do not rest on what the
// nodes say of themselves. A call that is made again keeps its first time of
// writing, and its last of reading.
type stopwatch struct{ times sync.Map }

func (s *stopwatch) mark(workflow, step, what string) {
	if m := (moment{workflow, step, what}); what == readLastByte {
		s.times.Store(m, time.Now())
	} else {
		s.times.LoadOrStore(m, time.Now())
	}
}

func (s *stopwatch) at(workflow, step, what string) time.Time {
	value, _ := s.times.Load(moment{workflow, step, what})
	at, _ := value.(time.Time)
	return at
}

func workflowOf(in *sdk.Input) string { return in.Attribute(state.AttrWorkflowID) }

// watch marks when a step starts to answer.
func (s *stopwatch) watch(step string, function http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		workflow := r.Header.Get("Ce-" + state.AttrWorkflowID)
		function.ServeHTTP(watchedWriter{w, sync.OnceFunc(func() { s.mark(workflow, step, wroteFirstByte) })}, r)
	})
}

type watchedWriter struct {
	http.ResponseWriter
	writing func()
}

func (w watchedWriter) Write(p []byte) (int, error) {
	w.writing()
	return w.ResponseWriter.Write(p)
}
