package functions_test

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

// The node finds the damage only when it has sent the bytes before it, and then breaks off.
func TestADamagedPayloadIsNeverTakenForWhole(t *testing.T) {
	const size = 3_000_000
	eachReader(t, func(t *testing.T, function reader) {
		end := startSink(t)
		manifests := func(url string) string {
			return broker("default", nil, end) +
				trigger("default", "data", "type = 'data'", url, values{"payload": "data"}) +
				trigger("default", "key", "type = 'key'", url, nil) +
				trigger("default", "join", "type IN ('left', 'right')", url, values{"join": "left,right"})
		}
		silent := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { <-call.Ended })
		cluster := rig.Start(t, rig.Options{Manifests: manifests(silent.URL)})
		node := cluster.Nodes[0]
		workflows := []string{"data", "key"}
		for _, name := range workflows {
			post(t, node.Ingress(), values{"type": name, "action": "copy", "workflowid": name}, noise(size))
		}
		if function.gathers {
			workflows = append(workflows, "join")
			post(t, node.Ingress(), values{"type": "left", "workflowid": "join"}, noise(size))
			post(t, node.Ingress(), values{"type": "right", "action": "gather", "names": "left", "workflowid": "join"}, nil)
		}
		silent.Await(len(workflows))
		node.Kill()
		if flipped := flipInEach(t, filepath.Join(node.Store, "states"), size); flipped != len(workflows) {
			t.Fatalf("found %d payloads to damage, want %d", flipped, len(workflows))
		}
		cluster.Write(manifests(function.url))
		node.Start()

		for _, workflow := range workflows {
			if got := end.await(t, workflow, 1)[0]; got.path != "/dead" {
				t.Errorf("%s: want a dead letter, got %v", workflow, got.Attributes)
			}
		}
		post(t, node.Ingress(), values{"type": "data", "action": "copy"}, noise(size))
		function.awaitSize(t, size)
		function.wantSizes(t, size)
	})
}

// flipInEach flips a bit in the middle of each file of a size, and counts them.
func flipInEach(t *testing.T, folder string, size int) (flipped int) {
	paths, _ := filepath.Glob(filepath.Join(folder, "*"))
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err == nil && len(data) == size {
			data[size*2/3] ^= 1
			err = os.WriteFile(path, data, 0o600)
			flipped++
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return flipped
}
