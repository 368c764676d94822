package release

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

// annotationValues has values that the release accepts: each keyword, and otherwise one example.
var annotationValues = map[string][]string{
	"threshold": {"1KiB"}, "payload": {"key", "data"}, "policy": {"successor", "path", "random", "central"}, "slo": {"60ms", "none"},
	"node": {"a", ""}, "replicas": {"a=http://127.0.0.1:1"}, "cpu": {"500m"}, "memory": {"1Gi"}, "power": {"15W"}, "runtime": {"30s"},
	"radius": {"2000km"}, "reach": {"cloud,edge"}, "emits": {"one,two"}, "fusion-group": {"group", "none"}, "states": {"s=a,other=b"},
	"needs": {"s,s/{subject}"}, "join": {"one,two"}, "join-timeout": {"PT5M"}, "concurrency": {"8"}, "order-by": {"subject", "none"},
	"grace": {"0s"}, "retention": {"7d"}, "durability": {"local", "replicated"}, "header-encoding": {"raw", "percent"},
	"token-sha256": {strings.Repeat("ab", 32)},
}

func TestAnnotationsAreKept(t *testing.T) {
	t.Parallel()
	table, err := os.ReadFile(filepath.Join(releasedSource(t), "internal", "eventing", "annotations.go"))
	must(t, err)
	rows := regexp.MustCompile(`\{"([a-z0-9-]+)", (either|broker|trigger)Kind,`).FindAllStringSubmatch(string(table), -1)
	if len(rows) != len(annotationValues) {
		t.Fatalf("the release has %d annotations, and there are values for %d", len(rows), len(annotationValues))
	}

	// Each value gets an object of its own, as some annotations exclude each other.
	manifests, objects := rig.Broker("states: s=a"), ""
	for _, row := range rows {
		name, on := row[1], row[2]
		if len(annotationValues[name]) == 0 {
			t.Fatalf("there is no value for %s", name)
		}
		for _, value := range annotationValues[name] {
			objects += "x"
			annotation, object := name+": "+value, name+"-"+objects
			if on != "broker" {
				manifests += rig.Trigger(object, "", "http://127.0.0.1:1/"+object, annotation)
			}
			if on != "trigger" {
				annotations := []string{annotation}
				if name == "needs" {
					annotations = append(annotations, "states: s=a")
				}
				manifests += strings.Replace(rig.Broker(annotations...), "name: default", "name: "+object, 1)
			}
		}
	}
	c := rig.Start(t, rig.Options{Stopped: true, Nodes: []string{"a type: edge", "b type: cloud"}, Manifests: manifests})
	// An annotation under this prefix that check does not know is an error.
	described := func(program string) facts {
		found := facts{}
		found.addJSON(t, "check", run(t, "", program, "check", "--json", "-f", c.File))
		return found
	}
	wantKept(t, described(releasedBinary(t)), described(rig.Binary(t)), "check .warnings is a list")
}
