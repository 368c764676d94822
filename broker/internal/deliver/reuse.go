package deliver

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
)

// reuse tells whether a request met a kept connection that the receiver was closing.
type reuse struct{ kept, answered atomic.Bool }

func (r *reuse) watch(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn:              func(info httptrace.GotConnInfo) { r.kept.Store(info.Reused) },
		GotFirstResponseByte: func() { r.answered.Store(true) },
	})
}

// metClosing takes the request's response, or nil.
func (r *reuse) metClosing(response *http.Response) bool {
	if response != nil {
		// Some servers say 408 as they close an idle connection.
		return r.kept.Load() && response.StatusCode == http.StatusRequestTimeout && response.Close
	}
	return r.kept.Load() && !r.answered.Load()
}
