package functions_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestPythonExampleReadsPastAProxy(t *testing.T) {
	proxy := httptest.NewServer(http.NotFoundHandler())
	defer proxy.Close()
	step := startFunction(t, []string{"http_proxy=" + proxy.URL, "no_proxy=", "NO_PROXY="}, "python3", inRepository("functions/examples/python/function.py"))
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "state") }))
	defer node.Close()
	byKey := values{"type": "in", "dataref": node.URL, "statekey": "w:n:1", "statedigest": fmt.Sprintf("sha256:%x", sha256.Sum256([]byte("state")))}
	if status, body := call(t, step.url, byKey, nil); status != http.StatusOK || body != "state" {
		t.Errorf("got %d %q", status, body)
	}
}

// The three examples, each behind its own node, all in processes of their own.
func TestExamplesCarryRealFilesOverThreeNodes(t *testing.T) {
	files := map[string][]byte{"spaced.json": []byte(` { "a":  1.0 } `)}
	for _, pattern := range []string{"sar/*.tif", "frames/*.jpg"} {
		paths, _ := filepath.Glob(filepath.Join(testenv.Data(t, "flood"), pattern))
		if len(paths) == 0 {
			t.Fatalf("no file matches %s", pattern)
		}
		for _, path := range paths {
			data, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			files[filepath.Base(path)] = data
		}
	}
	contentTypes := values{".tif": "image/tiff", ".jpg": "image/jpeg", ".json": "application/json"}
	nodes := []string{"edge", "sat", "cloud"}
	commands := [][]string{
		{rig.Build(t, "./functions/examples/go")},
		javaScriptExample(t),
		{"python3", inRepository("functions/examples/python/function.py")},
	}

	for _, store := range []rig.StoreKind{rig.Folder, rig.Redis} {
		t.Run(string(store), func(t *testing.T) {
			end := startSink(t)
			manifests := broker("default", nil, end) +
				trigger("default", "end", "type = 'step.3'", end.url, values{"payload": "data", "node": "cloud"})
			var steps []*process
			for i, command := range commands {
				next := fmt.Sprint("step.", i+1)
				steps = append(steps, startFunction(t, []string{"TYPE=" + next}, command...))
				manifests += trigger("default", fmt.Sprint("step-", i), fmt.Sprintf("type = 'step.%d'", i), steps[i].url,
					values{"node": nodes[i], "emits": next})
			}
			url := rig.Start(t, rig.Options{Store: store, Nodes: nodes, Manifests: manifests}).Nodes[0].Ingress()

			for name, data := range files {
				post(t, url, values{"type": "step.0", "workflowid": name, "datacontenttype": contentTypes[filepath.Ext(name)]}, data)
			}
			for name, data := range files {
				got := end.await(t, name, 1)[0]
				if got.Get("type") != "step.3" || got.Get("datacontenttype") != contentTypes[filepath.Ext(name)] || !bytes.Equal(got.data, data) {
					t.Errorf("%s: %d bytes went in, and %d came out in %v", name, len(data), len(got.data), got.Attributes)
				}
				for i, step := range steps {
					want := fmt.Sprintf(": %d bytes, inline", len(data))
					if len(data) > 64<<10 {
						want = fmt.Sprintf(": %d bytes, by key \"%s:%s:", len(data), name, nodes[i])
					}
					if !strings.Contains(strings.ReplaceAll(step.output(), "'", `"`), want) {
						t.Errorf("%s: step %d did not print %q", name, i, want)
					}
				}
			}
		})
	}
}
