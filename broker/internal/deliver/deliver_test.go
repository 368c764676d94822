package deliver

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func TestWhatFollowsFromEachAnswer(t *testing.T) {
	for name, c := range map[string]struct {
		status                   int
		storeDown                bool
		attempts, jobs, failures int
	}{
		"success":              {status: 202},
		"a passing failure":    {status: 503, jobs: 1, attempts: 1},
		"a lasting failure":    {status: 400, failures: 1},
		"the node's own fault": {status: 500, storeDown: true, jobs: 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			a, _ := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Threshold = 0 }))
			signer, calls, reads := grant.NewSigner("http://node.test", []string{"secret"}, a.Ledger), &Calls{Lanes: a.Lanes}, new(ReadCounts)
			reader := &Reader{Router: a.Router, Payloads: a.Payloads, Transfers: a.Transfers, Signer: signer, Calls: calls, Reads: reads, Report: a.Report}
			function := func(request *http.Request) int {
				a.Disk.SetDown(c.storeDown)
				defer a.Disk.SetDown(false)
				read := httptest.NewRecorder()
				if reader.ServeHTTP(read, httptest.NewRequest(http.MethodGet, request.Header.Get("Ce-Dataref"), nil)); !c.storeDown && read.Body.String() != "payload" {
					t.Errorf("%s: read %d %q", name, read.Code, read.Body)
				}
				return c.status
			}
			caller := &Caller{
				Self: a.Name, Router: a.Router, Ledger: a.Ledger, Transfers: a.Transfers, Placer: a.Placer, Signer: signer, Calls: calls, Reads: reads,
				Names: new(names.Service), Poster: &Poster{Dial: serving(function)}, Report: a.Report, Working: t.Context(),
			}

			due, err := caller.Call(t.Context(), a.Route("t"), a.Queue(record.CallStage, "t", "payload"))
			jobs := a.Jobs(record.CallStage, "t")
			letters, _ := (&deadletter.Store{Ledger: a.Ledger}).DeadLetters(t.Context(), "", 10)
			if (err != nil) != c.storeDown || due.IsZero() != (c.attempts == 0) || len(jobs) != c.jobs || len(letters) != c.failures ||
				c.jobs == 1 && jobs[0].Delivery.Attempts != c.attempts {
				t.Errorf("%s: due %v, error %v, jobs %+v, dead letters %+v", name, due, err, jobs, letters)
			}
		})
	}
}

// serving returns a Dial whose connections each take one request.
func serving(status func(*http.Request) int) func(context.Context, string, string) (net.Conn, error) {
	return func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go func() {
			if request, err := http.ReadRequest(bufio.NewReader(server)); err == nil {
				fmt.Fprintf(server, "HTTP/1.1 %d X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", status(request))
			}
			_ = server.Close()
		}()
		return client, nil
	}
}

func TestWhichNamesANeedCanGive(t *testing.T) {
	for name, want := range map[string]bool{"s/a-b.json": true, "s/a-b-c.json": true, "s/-b.json": false, "s/a-.json": false, "t/a-b.json": false, "s/a-b": false} {
		if got := fitsNeed("s/{subject}-{id}.json", name); got != want {
			t.Errorf("%s: %t", name, got)
		}
	}
}
