package simulation

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
	"time"

	"databelt.dev/databelt/state"
)

// send posts a workflow's event until a node takes it, as the docs tell senders to.
func (r *run) send(w *workflow) {
	if !r.sleep(w.at) {
		return
	}
	if w.previous != nil {
		select {
		case <-w.previous.accepted:
		case <-r.life.Done():
			return
		}
	}
	r.mu.Lock()
	w.began = time.Now()
	r.mu.Unlock()
	attributes := nameAttributes(w.name)
	attributes["type"], attributes["id"], attributes["workflowid"], attributes["subject"] = w.kind, w.id, w.id, nodeNames[w.node]
	for at := w.node; !r.post(nodeNames[at], attributes, w.payload()); {
		// An order holds only among the events that one node accepted.
		if w.kind != "ordered" {
			at = (at + 1) % len(nodeNames)
		}
		if !r.sleep(500 * time.Millisecond) {
			return
		}
	}
	switch {
	case w.size > state.ChunkSize:
		r.counts.add(manyChunks, 1)
	case w.size > threshold:
		r.counts.add(oneChunk, 1)
	default:
		r.counts.add(inline, 1)
	}
	close(w.accepted)
}

// ask posts an event. The status is 0 if there is no answer.
func (r *run) ask(node string, attributes map[string]string, data []byte) (status int, reason string) {
	ctx, cancel := context.WithTimeout(r.life, time.Minute)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+node+":8080/default/default", bytes.NewReader(data))
	if err != nil {
		panic(err)
	}
	request.Header = http.Header{"Ce-Specversion": {"1.0"}, "Ce-Source": {"simulation"}}
	for name, value := range attributes {
		request.Header.Set("Ce-"+name, value)
	}
	response, err := r.sender.RoundTrip(request)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

// post reports whether the node accepted the event.
func (r *run) post(node string, attributes map[string]string, data []byte) bool {
	status, reason := r.ask(node, attributes, data)
	switch limit := r.plan.limits[node]; {
	case status == http.StatusAccepted:
		return true
	case status == 0:
	case status == http.StatusRequestEntityTooLarge && limit > 0 && int64(len(data)) > limit:
	case status == http.StatusRequestEntityTooLarge && strings.Contains(reason, "the whole store"):
		// fillDisk makes the disk itself smaller than the event, for a while.
	case status != http.StatusServiceUnavailable:
		r.fail(r.workflow(attributes["workflowid"]), "node %s answered a good event with %d %s", node, status, reason)
	case !strings.Contains(reason, state.ErrFull.Error()):
	case limit > 0:
		r.counts.add(refusedAtLimit, 1)
	default:
		r.counts.add(refusedByDisk, 1)
	}
	r.counts.add(resends, 1)
	return false
}
