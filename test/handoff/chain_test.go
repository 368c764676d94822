// Package handoff tests how payloads reach subscribers, on one node and across several.
// Most tests run on the fake clock. Those that depend on a store or a socket use real ones.
package handoff

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func mustRead(t *testing.T, call rig.Call, want []byte) {
	t.Helper()
	if got, err := call.Data(); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("read %d bytes and %v, want the %d that were sent", len(got), err, len(want))
	}
}

// hold keeps a call under way until release is closed.
func hold(call rig.Call, release <-chan struct{}) {
	select {
	case <-release:
	case <-call.Ended:
	}
}

// relay is a function that passes its input's bytes on under a new type.
func relay(t *testing.T, eventType string) *rig.Subscriber {
	return rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		data, err := call.Data()
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		rig.Reply(w, eventType, data)
	})
}

func TestEachStepReadsFromItsOwnNodeAndAllIsFreed(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		arrived := make(chan []byte, 1)
		first, second := relay(t, "two"), relay(t, "three")
		last := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			data, _ := call.Data()
			arrived <- data
		})
		c := rig.Start(t, rig.Options{
			Store: store, InProcess: true, Nodes: []string{"a", "b", "c"},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("first", "one", first.URL, "node: b") +
				rig.Trigger("second", "two", second.URL, "node: c") + rig.Trigger("last", "three", last.URL, "node: a"),
		})
		payload := rig.Payload(1, 3*state.ChunkSize+17)
		c.Node("a").Send("one", payload, "workflowid=run:1", "datacontenttype=image/tiff")

		last.Await(1)
		if !bytes.Equal(<-arrived, payload) {
			t.Error("the bytes changed on the way")
		}
		for name, call := range map[string]rig.Call{"b": first.Next(), "c": second.Next(), "a": last.Next()} {
			key, err := state.ParseKey(call.Attribute("statekey"))
			if err != nil || key.Node != name || key.Workflow != "run:1" || call.Attribute("workflowid") != "run:1" {
				t.Errorf("the step on %s got the key %+v, %v", name, key, err)
			}
			if !strings.HasPrefix(call.Attribute("dataref"), c.Node(name).URL+"/") || len(call.Body) > 0 {
				t.Errorf("the step on %s got %d bytes and the dataref %s", name, len(call.Body), call.Attribute("dataref"))
			}
			if call.Attribute("statesize") != strconv.Itoa(len(payload)) || call.Attribute("statedigest") != rig.Digest(payload) {
				t.Errorf("the step on %s got the wrong size or digest: %v", name, call.Header)
			}
			if fetched := c.Node(name).Notes(activity.Fetched); len(fetched) > 0 {
				t.Errorf("the read on %s was not local: %+v", name, fetched)
			}
		}
		if got := first.Calls()[0].Header.Get("Content-Type"); got != "image/tiff" {
			t.Errorf("datacontenttype is %q", got)
		}
		c.AwaitEmpty()
	})
}
