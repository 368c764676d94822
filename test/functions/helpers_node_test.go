package functions_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

func TestHelpersBehindANode(t *testing.T) {
	eachHelper(t, func(t *testing.T, probe *process) {
		end := startSink(t)
		url := rig.Single(t, rig.Options{Manifests: broker("default", values{"states": "scene=local,total=local"}, end) +
			trigger("default", "plain", "type = 'in.plain'", probe.url, nil) +
			trigger("default", "needs", "type = 'in.needs'", probe.url, values{"needs": "scene/{subject},scene/unborn"}) +
			trigger("default", "count", "type = 'in.count'", probe.url, values{"needs": "total"}) +
			trigger("default", "join", "type IN ('left', 'right')", probe.url, values{"join": "left,right"}) +
			trigger("default", "end", "type LIKE 'out.%' OR type = 'scene'", end.url, values{"payload": "data"}),
		}).Ingress()
		small, large := noise(100), noise(3<<20)

		t.Run("key and inline", func(t *testing.T) {
			for _, action := range []string{"copy", "forward"} {
				for _, data := range [][]byte{small, large} {
					workflow := fmt.Sprint(action, len(data))
					post(t, url, values{"type": "in.plain", "action": action, "subject": "Zürich", "workflowid": workflow}, data)
					got := end.await(t, workflow, 1)[0]
					if got.Get("type") != "out."+action || !bytes.Equal(got.data, data) {
						t.Errorf("%s: got %d bytes in %v", workflow, len(got.data), got.Attributes)
					}
					if action == "copy" && (got.Get("subject") != "Zürich" || (got.Get("readkey") != "") != (len(data) > len(small))) {
						t.Errorf("%s: got %v", workflow, got.Attributes)
					}
				}
			}
		})
		t.Run("attributes that are not text", func(t *testing.T) {
			post(t, url, values{"type": "in.plain", "action": "typed", "workflowid": "typed"}, nil)
			got := end.await(t, "typed", 1)[0]
			for name, want := range (values{"subject": "", "count": "3", "urgent": "true", "time": "1970-01-01T00:00:00.000Z"}) {
				if got.Get(name) != want {
					t.Errorf("%s is %q, want %q", name, got.Get(name), want)
				}
			}
		})
		t.Run("grouped state", func(t *testing.T) {
			post(t, url, values{"type": "scene", "statename": "scene/Süd", "workflowid": "publish"}, large)
			end.await(t, "publish", 1)
			post(t, url, values{
				"type": "in.needs", "action": "gather", "subject": "Süd", "names": "scene/unborn,input,scene/Süd", "workflowid": "needs",
			}, small)
			got := end.await(t, "needs", 1)[0]
			if got.Get("subject") != "scene/Süd" || !strings.HasPrefix(got.Get("readkey"), "publish:") || !bytes.Equal(got.data, large) {
				t.Errorf("got %d bytes in %v", len(got.data), got.Attributes)
			}
		})
		t.Run("join", func(t *testing.T) {
			parts := map[string][]byte{"left": large, "right": small}
			for name, data := range parts {
				post(t, url, values{"type": name, "action": "gather", "names": "left,right", "workflowid": "join"}, data)
			}
			for _, got := range end.await(t, "join", 2) {
				if want, ok := parts[got.Get("subject")]; !ok || !bytes.Equal(got.data, want) {
					t.Errorf("got %d bytes in %v", len(got.data), got.Attributes)
				}
				delete(parts, got.Get("subject"))
			}
		})
		t.Run("overlapping updates", func(t *testing.T) {
			var got, want []string
			for i := range 8 {
				post(t, url, values{"type": "in.count", "action": "count", "workflowid": "count"}, nil)
				want = append(want, fmt.Sprint(i+1))
			}
			for _, e := range end.await(t, "count", len(want)) {
				got = append(got, string(e.data))
			}
			if lines(got) != lines(want) {
				t.Errorf("the totals are %q, want %q", got, want)
			}
		})
	})
}
