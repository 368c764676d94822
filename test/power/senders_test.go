//go:build linux

package power

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const senders = 6

// post sends an event, and notes its 202. The error is for a refusal; a node that has been killed gives none.
func (r *run) post(e event, data []byte, attributes ...string) (accepted bool, refusal error) {
	header := rig.Event(e.kind, append(attributes, "id="+e.id(), "workflowid="+e.workflow)...)
	got, _ := rig.Try(http.MethodPost, r.machine.url+"/default/default", header, bytes.NewReader(data))
	switch got.Status {
	case 0:
		return false, nil
	case http.StatusAccepted:
		r.history.accept(e)
		return true, nil
	default:
		return false, fmt.Errorf("%s got %d %s", e.id(), got.Status, got.Body)
	}
}

// mustPost is post for a node that is left running.
func (r *run) mustPost(e event, data []byte) bool {
	accepted, refusal := r.post(e, data)
	if !accepted {
		r.history.report("%s was not accepted: %v", e.id(), refusal)
	}
	return accepted
}

// loadUntil posts events until so many have got a 202, and calls stop a little later, while the senders
// carry on. Without the delay, every cut would come just after a commit.
func (r *run) loadUntil(events int, delay time.Duration, stop func()) {
	ctx, enough := context.WithTimeout(r.t.Context(), testenv.Patience)
	defer enough()
	var (
		sending           sync.WaitGroup
		accepted          atomic.Int64
		stopping, stopped atomic.Bool
	)
	send := func(e event, data []byte, attributes ...string) bool {
		ok, refusal := r.post(e, data, attributes...)
		// The node may outlive its Redis by a moment, and is then right to refuse.
		if !ok && !stopping.Load() {
			r.history.report("%s was not accepted: %v", e.id(), refusal)
			enough()
		}
		if ok && e.kind != scene && accepted.Add(1) == int64(events) {
			enough()
		}
		return ok
	}
	for range senders {
		sending.Go(func() {
			for !stopped.Load() {
				if e := r.workload.next(); !send(e, e.data()) {
					r.workload.sendAgain(e)
					return
				}
			}
		})
	}
	sending.Go(func() {
		for ok := true; ok && !stopped.Load(); {
			version := r.history.nextScene()
			ok = send(event{scene, fmt.Sprint("scene", version)}, sceneData(version), "statename="+scene)
		}
	})
	if <-ctx.Done(); ctx.Err() == context.DeadlineExceeded {
		r.history.report("the node accepted only %d events in %v", accepted.Load(), testenv.Patience)
	}
	time.Sleep(delay)
	stopping.Store(true)
	stop()
	stopped.Store(true)
	sending.Wait()
}
