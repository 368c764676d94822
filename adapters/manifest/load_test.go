package manifest

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf16"

	"sigs.k8s.io/yaml"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// The objects below take five lines each, and their spec is on the fourth.
func knativeObject(kind, metadata, spec string) string {
	return fmt.Sprintf("apiVersion: eventing.knative.dev/v1\nkind: %s\nmetadata: {%s}\nspec: {%s}\n---\n", kind, metadata, spec)
}

func trigger(name, spec string) string {
	return knativeObject("Trigger", "name: "+name, "broker: b, "+spec)
}

func topology(spec string) string {
	return "apiVersion: databelt.dev/v1alpha1\nkind: Topology\nmetadata: {name: t}\nspec: {" + spec + "}\n---\n"
}

const subscriber = `subscriber: {uri: "http://f"}`

var broker = knativeObject("Broker", "name: b", "")

func loadText(text string) (*routes.Document, []string, error) {
	return build([]string{"m.yaml"}, []file{{path: "m.yaml", data: []byte(text)}})
}

func mustLoad(tb testing.TB, text string) (*routes.Document, []string) {
	tb.Helper()
	doc, warnings, err := loadText(text)
	must(tb, err)
	return doc, warnings
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func write(tb testing.TB, path, text string) {
	tb.Helper()
	must(tb, os.MkdirAll(filepath.Dir(path), 0o755))
	must(tb, os.WriteFile(path, []byte(text), 0o644))
}

func survey(tb testing.TB) string {
	data, err := os.ReadFile("testdata/survey.yaml")
	must(tb, err)
	return string(data)
}

func TestLoad(t *testing.T) {
	doc, warnings, err := Load([]string{"testdata", "./testdata/survey.yaml"})
	must(t, err)
	alarm := doc.Triggers[0]
	if len(warnings) > 0 || len(doc.Triggers) != 3 || alarm.ID() != "default/alarm" || alarm.Options.Threshold != 128<<10 ||
		alarm.Filter.Filters[0].Prefix["type"] != "people." || alarm.Delivery != (routes.Delivery{Retry: 5, Linear: true, BackoffDelay: time.Second / 2}) {
		t.Errorf("warnings %v, Triggers %+v", warnings, doc.Triggers)
	}
	if got, want := doc.Topology.Links[1], (placement.Link{From: "sat-2", To: "cloud", Latency: 45 * time.Millisecond, Bandwidth: 30e6}); got != want {
		t.Errorf("link %+v, want %+v", got, want)
	}
	if alone, err := LoadTopology([]string{"testdata"}); err != nil || !reflect.DeepEqual(alone, doc.Topology) {
		t.Errorf("LoadTopology gave %+v, %v", alone, err)
	}
}

func TestEveryWayOfSavingGivesOneVersion(t *testing.T) {
	text := survey(t)
	want, _ := mustLoad(t, text)
	var objects []string
	for document := range strings.SplitSeq(text, "---\n") {
		object, err := yaml.YAMLToJSON([]byte(document))
		must(t, err)
		objects = append(objects, string(object))
	}
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
	must(t, err)
	for name, variant := range map[string]string{
		"CRLF":            strings.ReplaceAll(text, "\n", "\r\n"),
		"UTF-16":          string(wide),
		"joined BOMs":     "\ufeff" + strings.ReplaceAll(text, "---\n", "---\n\ufeff"),
		"empty documents": "---\n# nothing\n---\n" + text + "\n---\n\n",
		"JSON stream":     strings.ReplaceAll(strings.Join(objects, "\n"), "/", `\/`),
		"JSON with ---":   strings.Join(objects, "\n---\n"),
		"JSON List":       "{\n\t\"apiVersion\": \"v1\", \"kind\": \"List\", \"note\": \"\\ud83d\\udef0\",\n\t\"items\": [" + strings.Join(objects, ",") + "]}",
		"unquoted number": strings.Replace(text, "128KiB", "131072", 1),
		"decimal point":   strings.Replace(text, "retry: 5", "retry: 5.0", 1),
		"letter case":     strings.NewReplacer("satellite", "Satellite", "Mbps", "mbps", "KiB", "kib").Replace(text),
		"trailing slash":  strings.Replace(text, ":8101", ":8101/", 1),
		"anchors": strings.NewReplacer("- {name: sat-1,", "- &sat {name: sat-1,", "{name: sat-2, type: satellite}", `{<<: *sat, name: sat-2, address: ""}`,
			"to: sat-2", "to: &relay sat-2", "from: sat-2", "from: *relay").Replace(text),
		"kubectl get": strings.NewReplacer("\nspec:\n", "\nstatus: {conditions: [{type: Ready}]}\nspec:\n", "metadata:\n", `metadata:
  namespace: default
  uid: 1f
  resourceVersion: "7"
  generation: 2
  creationTimestamp: 2026-01-01T00:00:00Z
  finalizers: [x]
  labels: {eventing.knative.dev/broker: survey}
  managedFields: [{fieldsV1: {"f:spec": {.: {}}}}]
`, "annotations:\n", "annotations:\n    eventing.knative.dev/creator: me\n    kubectl.kubernetes.io/last-applied-configuration: |\n      {}\n").Replace(text),
	} {
		if got, warnings, err := loadText(variant); err != nil || len(warnings) > 0 || got.Version != want.Version {
			t.Errorf("%s: %+v, %v, %v", name, got, warnings, err)
		}
	}
}

func TestEachFaultGivesOneError(t *testing.T) {
	bomb := "a0: &a0 [x]\n"
	for i := range 40 {
		bomb += fmt.Sprintf("a%d: &a%d [*a%d, *a%d]\n", i+1, i+1, i, i)
	}
	const ab, ba = "{from: a, to: b, latency: 0, bandwidth: 1Mbps}", "{from: b, to: a, latency: 0, bandwidth: 1Mbps, oneWay: yes}"
	links := func(links string) string { return topology("nodes: [{name: a}, {name: b}], links: [" + links + "]") }
	for _, c := range [][2]string{
		{trigger("t", `subscribr: {uri: "http://f"}`), `:9: Trigger default/t: spec.subscribr: unknown field; did you mean "subscriber"?`},
		{trigger("t", ""), ":9: Trigger default/t: spec.subscriber: a uri or a ref is required"},
		{trigger("t", "subscriber: http://f"), "spec.subscriber: expected a mapping"},
		{trigger("t", subscriber+", broker: b"), "spec.broker: it is also given on line 9"},
		{trigger("t", subscriber) + trigger("t", subscriber), ":13: Trigger default/t: metadata.name: it is also defined at m.yaml:6"},
		{trigger("My_Trigger", subscriber), "metadata.name: \"My_Trigger\" is not a valid name"},
		{trigger(`"a\e[2J\nb"`, subscriber), `Trigger default/a\x1b[2J\nb: metadata.name`},
		{trigger("t, namespace: other", subscriber), "no Broker other/b; there is one of that name in namespace default"},
		{knativeObject("Trigger", "name: t", "broker: bb, "+subscriber), `spec.broker: the manifests have no Broker default/bb; did you mean "b"?`},
		{knativeObject("Trigger", "name: t", subscriber), "spec.broker: a name is required"},
		{knativeObject("Trigger", "name: t", "brokerRef: {name: b}, "+subscriber), "spec.brokerRef: it is not supported"},
		{trigger("t, annotations: {\n  a: b,\n  databelt.dev/slo: soon}", subscriber), ":10: Trigger default/t: metadata.annotations[databelt.dev/slo]: "},
		{trigger("t, annotations: {databelt.dev/emits: [a, b]}", subscriber), `expected text, found a list; write it as "a,b"`},
		{trigger("t", subscriber+", filter: {attributes: {type: [a, b]}}"), "found a list; to pass any of several values, use spec.filters"},
		{trigger("t", subscriber+", delivery: {retries: 3}"), `did you mean "retry"?`},
		{topology("nodes: [{name: a, position: {latitude: 1, lon: 2}}]"), `position.latitude: unknown field; did you mean "lat"?`},
		{topology("nodes: [{name: a}],\nhorizon: 8d"), ":10: Topology t: spec.horizon: "},
		{trigger("t", subscriber+", filter: {attributes: {type: }}"), "spec.filter.attributes[type]: it has no value"},
		{trigger("t", subscriber+", filters: [{exatc: {a: b}}]"), `spec.filters[0].exatc: unknown filter dialect; did you mean "exact"?`},
		{trigger("t", subscriber+", filters: [{exact: {a: b}, not: }]"), "spec.filters[0].not: it has no value"},
		{trigger("t", subscriber+", filters: [\n{cesql: 'true'},\n{any: []}]"), ":11: Trigger default/t: spec.filters[1].any: "},
		{trigger("t", subscriber+", filters: [{cesql: type = a.b}]"), "column 9: unexpected character '.'; text needs quotes"},
		{trigger("t", subscriber+", filters: [{cesql: type = ‘a’}]"), "straight quotes"},
		{trigger("t", subscriber+", delivery: {retry: 2.5}"), "spec.delivery.retry: \"2.5\" is not a whole number"},
		{trigger("t", subscriber+", delivery: {retry: 010}"), "octal"},
		{trigger("t", "subscriber: {ref: {apiVersion: flows.knative.dev/v1, kind: Sequence, name: s}}"), "only a cluster can resolve a Sequence"},
		{trigger("t", "subscriber: {ref: {apiVersion: eventing.knative.dev/v1, kind: Broker, name: gone}}"), "spec.subscriber.ref: the manifests have no Broker default/gone"},
		{knativeObject("Triger", "name: t", ""), `:7: Triger t: kind: unknown kind; did you mean "Trigger"?`},
		{knativeObject("broker", "name: c", "") + knativeObject("Trigger", "name: t", "broker: c, "+subscriber), `did you mean "Broker"?`},
		{strings.Replace(trigger("t", subscriber), "/v1", "/v1beta1", 1), "apiVersion: a Trigger has apiVersion eventing.knative.dev/v1, not"},
		{strings.Replace(trigger("t", subscriber), "kind", "Kind", 1), `Kind: unknown field; did you mean "kind"?`},
		{knativeObject("Broker", "name: c, annotations: {eventing.knative.dev/broker.class: databelt}", ""), `did you mean "Databelt"?`},
		{knativeObject("Broker", "name: c, annotations: {eventing.knative.dev/broker-class: Kafka}", ""), `did you mean "eventing.knative.dev/broker.class"?`},
		{"apiVersion: v1\nkind: Namespace\nkind: Trigger\n", "is a --- missing"},
		{"apiVersion: v1\nkind: List\nitem: []\n", `did you mean "items"?`},
		{knativeObject("Ｂｒｏｋｅｒ", "name: c", ""), "is not a kind"},
		{knativeObject("Broker", "", "") + knativeObject("Trigger", "name: t", "broker: c, "+subscriber), "metadata.name: a name is required"},
		{"a:\u00a0b\nc: d\n", ":6: not valid YAML: mapping values are not allowed in this context; the line has a no-break space"},
		{trigger("t", subscriber+", \u00a0delivery: {}"), `"\u00a0delivery" has a character that only looks like a space`},
		{trigger("t", subscriber+", "+strings.Repeat("x", 2*maxPartLength)+": 1"), "xx…: unknown field"},
		{"- a\n", ":6: expected an object"},
		{"a:\n\tb: c\n", ":7: not valid YAML: the line is indented with a tab"},
		{"a: b\nc: \x01\n", ":7: not valid YAML"},
		{"a: b\nc: *nowhere\n", ":7: not valid YAML: unknown anchor"},
		{"a: caf\xe9\n", ": line 6: byte 0xE9"},
		{"a: &a [*a]\n", "inside its own anchor"},
		{bomb, "aliases expand to more than the limit of 32MiB"},
		{"a: " + strings.Repeat("[", 300) + strings.Repeat("]", 300), "nested more than 200 deep"},
		{topology(""), "at least one node"},
		{topology("nodes: [{name: a}]") + strings.Replace(topology(""), "name: t", "name: u", 1), "only one Topology"},
		{topology("nodes: [{name: a},\n{name: a}]"), `:10: Topology t: spec.nodes[1].name: "a" is also the name of spec.nodes[0]`},
		{topology("nodes: [{name: a/b}]"), "not a valid name"},
		{topology("nodes: [{name: a, type: satellyte}]"), `did you mean "satellite"?`},
		{topology("nodes: [{name: a, address: 'a:80'}]"), "begin it with http://"},
		{topology("nodes: [{name: a, address: 'http://h'}, {name: b, address: 'http://H/'}]"), `node "a" has the same address`},
		{links("{from: a, to: B, latency: 0, bandwidth: 1Mbps}"), `spec.links[0].to: the topology has no node "B"`},
		{links("{from: a, to: a, latency: 0, bandwidth: 1Mbps}"), "two different nodes"},
		{links("{from: a, to: b, bandwidth: 1Mbps}"), "latency is required"},
		{links("{from: a, to: b, latency: 0}"), "at least 1bps"},
		{links("{from: a, to: b, latency: 0, bandwidth: 80MBps}"), "bits or bytes"},
		{links(ab + "," + ba), "spec.links[1]: spec.links[0] already joins"},
		{links(ba + "," + ab), "spec.links[1]: spec.links[0] already joins"},
	} {
		doc, _, err := loadText(broker + c[0])
		if message := fmt.Sprint(err); doc != nil || !strings.HasPrefix(message, "m.yaml:") || !strings.Contains(message, c[1]) {
			t.Errorf("%.200s\ngave %v\nwant %s", c[0], err, c[1])
		}
	}
}

func TestZoneOffsetsNeedNoColon(t *testing.T) {
	want := time.Date(2026, 7, 24, 10, 0, 0, 0, time.UTC)
	for _, text := range []string{"2026-07-24T12:00:00+02:00", "2026-07-24T12:00:00+0200"} {
		if got, err := parseInstant(text); err != nil || !got.Equal(want) {
			t.Errorf("%s gave %v, %v", text, got, err)
		}
	}
}

func TestJSONErrorsHaveLines(t *testing.T) {
	for text, want := range map[string]string{
		"{\n\"a\": 1,\n\"b\" 2}": "m.json:3: not valid JSON",
		"```json\n{}\n```":       "m.json:1: the file begins with a Markdown fence",
		"// note\n{}":            "m.json:1: not valid JSON",
		"{\n\"a\": [":            "m.json:2: not valid JSON: the file ends",
		"{\"apiVersion\": \"eventing.knative.dev/v1\", \"kind\": \"Broker\",\n\"metadata\": {\"name\": \"b\",\n\"name\": \"b\"}}": "m.json:3: Broker default/b: metadata.name: it is also given on line 2",
	} {
		if _, _, err := build(nil, []file{{path: "m.json", data: []byte(text)}}); !strings.HasPrefix(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAllErrorsComeTogetherInOrder(t *testing.T) {
	_, _, err := loadText(trigger("t", "") + knativeObject("Broker", "name: b", "colour: red") + topology("") + "a: [")
	lines := strings.Split(fmt.Sprint(err), "\n  m.yaml:")
	if len(lines) != 5 || lines[0] != "4 errors in the manifests:" || lines[1][:2] != "4:" || lines[2][:2] != "9:" || lines[3][:3] != "14:" {
		t.Error(err)
	}
	_, _, err = loadText(strings.Repeat("---\nx\n", maxFindings+7))
	if !strings.HasSuffix(fmt.Sprint(err), "and 7 more") {
		t.Error("the list of errors is not cut short")
	}
}

func TestWarningsAndReferences(t *testing.T) {
	doc, warnings := mustLoad(t, knativeObject("Broker", "name: b", "config: {kind: ConfigMap, name: foreign}")+
		"apiVersion: serving.knative.dev/v1\nkind: Service\nmetadata: {name: f}\n---\n"+
		"apiVersion: triggers.tekton.dev/v1beta1\nkind: Trigger\n---\n"+
		knativeObject("Broker", "name: k, annotations: {eventing.knative.dev/broker.class: Kafka}", "unknown: 1")+
		knativeObject("Trigger", "name: foreign", "broker: k")+
		trigger("t, labels: {databelt.dev/slo: 1s}", `subscriber: {ref: {apiVersion: v1, kind: Service, name: f}, uri: /x, audience: me},
  filter: {attributes: {a: b}}, filters: [{cesql: "true"}],
  delivery: {deadLetterSink: {ref: {apiVersion: eventing.knative.dev/v1, kind: Broker, name: b}}}`))
	if got := doc.Triggers[0]; len(doc.Brokers) != 1 || len(doc.Triggers) != 1 ||
		got.Subscriber.URL != "http://f.default.svc.cluster.local/x" || got.Delivery.DeadLetterSink.URL != "databelt:///default/b" {
		t.Errorf("%+v", doc)
	}
	want := []string{"Service f: skipped", "tekton", `its class is "Kafka"`, "its Broker's class", "it is a label", "OIDC", "only inside a cluster", "spec.filters replaces it"}
	if len(warnings) != len(want) {
		t.Fatalf("warnings: %q", warnings)
	}
	for i := range want {
		if !strings.Contains(warnings[i], want[i]) {
			t.Errorf("warning %q lacks %q", warnings[i], want[i])
		}
	}
}

func TestPaths(t *testing.T) {
	folder := t.TempDir()
	for _, name := range []string{".hidden.yaml", "notes.txt", "b.yaml~", "kustomization.yaml", "sub.yaml/inner.yaml"} {
		write(t, filepath.Join(folder, name), "][")
	}
	expectError := func(want string, err error) {
		t.Helper()
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	load := func(paths ...string) error { _, _, err := Load(paths); return err }
	expectError("there is no Broker of class Databelt in "+folder, load(folder))
	expectError("no manifest", load())
	expectError("is empty", load(""))
	expectError("standard input", load("-"))
	expectError("gone.yaml: no such file", load(folder, "gone.yaml"))

	write(t, filepath.Join(folder, "B.YML"), broker)
	must(t, load(folder))
	_, err := LoadTopology([]string{folder})
	expectError("there is no Topology", err)

	must(t, os.Truncate(filepath.Join(folder, "notes.txt"), maxBytes))
	expectError("notes.txt: the manifests together are larger than the limit of 32MiB", load(folder, filepath.Join(folder, "notes.txt")))
}

func manyObjects(triggers, nodes int) string {
	var text strings.Builder
	text.WriteString(broker)
	for i := range triggers {
		text.WriteString(trigger(fmt.Sprintf("t%d, annotations: {databelt.dev/emits: e%d, databelt.dev/node: n0}", i, i+1),
			fmt.Sprintf("%s, filter: {attributes: {type: e%d}}", subscriber, i)))
	}
	text.WriteString("apiVersion: databelt.dev/v1alpha1\nkind: Topology\nspec:\n  nodes:\n")
	for i := range nodes {
		fmt.Fprintf(&text, "  - {name: n%d, type: satellite, address: 'http://n%d'}\n", i, i)
	}
	text.WriteString("  links:\n")
	for i := range 2 * (nodes - 2) {
		fmt.Fprintf(&text, "  - {from: n%d, to: n%d, latency: 5ms, bandwidth: 80Mbps}\n", i/2, i/2+1+i%2)
	}
	return text.String()
}

func TestLargeManifests(t *testing.T) {
	if doc, _ := mustLoad(t, manyObjects(5000, 10000)); len(doc.Triggers) != 5000 || len(doc.Topology.Nodes) != 10000 {
		t.Errorf("%d Triggers, %d nodes", len(doc.Triggers), len(doc.Topology.Nodes))
	}
}

func BenchmarkLoad(b *testing.B) {
	for _, size := range [][2]int{{500, 1}, {5000, 1}, {0, 1000}, {0, 10000}} {
		text := manyObjects(size[0], size[1])
		b.Run(fmt.Sprintf("triggers=%d/nodes=%d", size[0], size[1]), func(b *testing.B) {
			for b.Loop() {
				mustLoad(b, text)
			}
		})
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(survey(f))
	f.Add(broker + trigger("&n t", "<<: [{"+subscriber+"}], filters: [{not: {exact: {a: *n}}}]"))
	f.Add(`{"apiVersion": "eventing.knative.dev/v1", "kind": "BrokerList", "items": [{"metadata": {"name": "b"}}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		doc, warnings, err := loadText(text)
		if (doc == nil) == (err == nil) {
			t.Fatalf("document %v with error %v", doc, err)
		}
		if shown := fmt.Sprint(warnings, err); strings.ContainsFunc(shown, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
			t.Fatalf("control characters in %q", shown)
		}
	})
}
