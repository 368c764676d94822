package httpio

import (
	"fmt"
	"io"
	"net/http/httptest"
	"testing"

	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
)

func TestOnlyWhatIsNotTheRequestersFaultMayBeRetried(t *testing.T) {
	for want, errs := range map[int][]error{
		400: {BodyError{io.ErrUnexpectedEOF}, event.ErrNotEvent},
		403: {Refuse(403, "%w", transfer.ErrGone)},
		409: {&names.ConflictError{}},
		410: {transfer.ErrGone},
		413: {event.ErrTooLarge},
		503: {state.ErrFull, space.ErrNoMemory, BodyError{space.ErrTooSlow}, &peering.UnreachableError{Node: "b"}},
	} {
		for _, err := range errs {
			w := httptest.NewRecorder()
			WriteError(w, fmt.Errorf("event 1: %w", err))
			if w.Code != want || (w.Header().Get("Retry-After") != "") != (want == 503) {
				t.Errorf("%v: %d with %v, want %d", err, w.Code, w.Header(), want)
			}
		}
	}
}
