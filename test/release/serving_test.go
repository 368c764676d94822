package release

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// tour is two nodes of one version that have done a little of everything, and what they showed meanwhile.
type tour struct {
	facts
	t    *testing.T
	a, b *rig.Node
}

func TestWhatARunningNodeShowsIsKept(t *testing.T) {
	t.Parallel()
	released := takeTour(t, releasedBinary(t))
	// Some series appear only with their first sample, which may follow the call that it is about.
	wanted := facts{}
	for name := range readSource(t, releasedSource(t)).matching(`(databelt|kn)_[a-z_]+_(total|bytes|seconds|held)|databelt_backlog`) {
		wanted.add("there is the metric", name)
	}
	released.awaitMetrics(wanted)
	released.finish()

	today := takeTour(t, rig.Binary(t))
	today.awaitMetrics(wanted)
	today.finish()
	for _, example := range []string{
		"a call to /key has the header Ce-Statedigest",
		"a call to /sink has the header Ce-Knativeerrorcode",
		"metric databelt_link_bytes_total has the labels direction,peer",
		"the admin address answers POST /_api/v1/dead-letters/replay with 400",
		"dead-letters list .deadLetters[].attempts is a float64",
	} {
		if !released.facts[example] {
			t.Errorf("%q is not among what was found in the release", example)
		}
	}
	// A node that answers late on a busy machine adds these.
	maps.DeleteFunc(released.facts, func(fact string, _ bool) bool {
		return strings.Contains(fact, ".unreachable[]") || strings.Contains(fact, ".gaps") || strings.Contains(fact, ".unaccounted")
	})
	wantKept(t, released.facts, today.facts, "there is the metric databelt_backlog")
}

func takeTour(t *testing.T, program string) tour {
	found := facts{}
	// A state can be read only until its call is answered.
	reads := make(chan rig.Answer, 2)
	subscriber := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		switch call.Path {
		case "/key", "/group":
			answer, _ := rig.Try(http.MethodGet, call.Attribute(map[string]string{"/key": "dataref", "/group": "fusionref"}[call.Path]), nil, nil)
			reads <- answer
		case "/refuse":
			http.Error(w, "refused", http.StatusBadRequest)
		}
	})
	url := subscriber.URL
	c := rig.Start(t, rig.Options{Stopped: true, Nodes: []string{"a", "b"}, Flags: []string{"--store-limit=1GiB"},
		Manifests: rig.Broker("states: model=a") +
			rig.Trigger("key", "key", url+"/key", "node: b", "slo: 1h") +
			rig.Trigger("data", "key", url+"/data", "payload: data") +
			rig.Trigger("group", "group", url+"/group", "fusion-group: g", "emits: next", "needs: model") +
			rig.Trigger("next", "next", url+"/next", "fusion-group: g") +
			rig.Trigger("join", "", url+"/join", "join: left,right") +
			rig.Trigger("sunk", "refuse", url+"/refuse", fmt.Sprintf("delivery: {retry: 0, deadLetterSink: {uri: %q}}", url+"/sink")) +
			rig.Trigger("kept", "refuse", url+"/refuse", noRetry)})
	tour := tour{found, t, c.Node("a"), c.Node("b")}
	tour.a.Program, tour.b.Program = program, program
	startInTurn(c)

	file := filepath.Join(t.TempDir(), "payload")
	must(t, os.WriteFile(file, large, 0o600))
	found.addJSON(t, "send", run(t, "", program, "send", tour.a.Ingress(), file, "--type", "key", "--workflow", "w", "--json"))
	found.addHeaders("a read of dataref", awaitRead(t, reads).Header)
	found.addHeaders("a 202", tour.a.Post("publish", small, "statename=model", "workflowid=w").Header)
	tour.a.Send("group", large, "workflowid=w")
	found.addHeaders("a read of fusionref", awaitRead(t, reads).Header)
	for _, eventType := range []string{"left", "right", "refuse", "unmatched"} {
		tour.a.Send(eventType, large, "workflowid=w")
	}
	// There is one call for each Trigger but "next", and one to the sink.
	for _, call := range subscriber.Await(7) {
		found.addHeaders("a call to "+call.Path, call.Header)
	}
	awaitDeadLetters(t, tour.a, 1)
	awaitEntry(t, tour.b, "w", "handed-off", "")
	awaitListing(t, tour.a, "workflows/w", func(l listing) bool { return l.Open == 0 && len(l.Unreachable) == 0 })
	return tour
}

func awaitRead(t *testing.T, reads <-chan rig.Answer) (answer rig.Answer) {
	t.Helper()
	testenv.Eventually(t, func() error {
		select {
		case answer = <-reads:
			return nil
		default:
			return os.ErrNotExist
		}
	})
	if answer.Status != http.StatusOK {
		t.Fatalf("a read was answered with %d %s", answer.Status, answer.Body)
	}
	return answer
}

func (f facts) addHeaders(what string, header http.Header) {
	for name := range header {
		f.add(what, "has the header", name)
	}
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE ((?:databelt|kn)_\w+) (\w+)$`)
	metricLine  = regexp.MustCompile(`(?m)^((?:databelt|kn)_\w+)(?:\{(.*)\})? `)
	metricLabel = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// awaitMetrics scrapes both nodes until the wanted facts hold.
func (o tour) awaitMetrics(wanted facts) {
	o.t.Helper()
	testenv.Eventually(o.t, func() error {
		for _, n := range []*rig.Node{o.a, o.b} {
			o.addMetrics(string(rig.Do(o.t, http.MethodGet, n.AdminURL+"/metrics", nil, nil).Body))
		}
		if lacking := wanted.lostIn(o.facts); len(lacking) > 0 {
			return fmt.Errorf("not true of %s: %q", o.a.Program, lacking)
		}
		return nil
	})
}

func (f facts) addMetrics(text string) {
	for _, match := range metricType.FindAllStringSubmatch(text, -1) {
		f.add("there is the metric", match[1])
		f.add("metric", match[1], "is a", match[2])
	}
	for _, match := range metricLine.FindAllStringSubmatch(text, -1) {
		var names []string
		for _, label := range metricLabel.FindAllStringSubmatch(match[2], -1) {
			names = append(names, label[1])
			// Queries and alerts name these values.
			if label[1] == "le" || label[1] == "direction" || label[1] == "locality" || match[1] == "databelt_backlog" {
				f.add("metric", match[1], "has", label[0])
			}
		}
		f.add("metric", match[1], "has the labels", strings.Join(names, ","))
	}
}

// finish asks what is left to ask, which ends with dropping the dead letter.
func (o tour) finish() {
	o.t.Helper()
	o.addRoutes("the node's address", o.a.URL)
	o.addRoutes("the admin address", o.a.AdminURL)
	for _, path := range []string{"states?limit=1", "dead-letters", "workflows/w", "workflows/unknown"} {
		o.addJSON(o.t, path, rig.Do(o.t, http.MethodGet, o.a.AdminURL+"/_api/v1/"+path, nil, nil).Body)
	}
	for _, command := range []string{"states", "trace w", "dead-letters list", "dead-letters replay --trigger sunk", "dead-letters drop --all"} {
		o.addJSON(o.t, command, databelt(o.t, o.a, strings.Fields(command)...))
	}
}

// addRoutes tries every path that the release's source spells out, alone and
// followed by each piece of a path, and adds the answers that are not those to an unknown path.
func (o tour) addRoutes(address, url string) {
	o.t.Helper()
	source, paths := readSource(o.t, releasedSource(o.t)), facts{"/": true}
	for text := range source.matching(`(GET |POST )?/(_api/[\w/-]+|[a-z]+)`) {
		path := strings.TrimPrefix(strings.TrimPrefix(text, "GET "), "POST ")
		paths.add(path)
		if strings.HasPrefix(path, "/_api/") {
			for piece := range source.matching(`/[a-z]+|[a-z]+/`) {
				paths.add(strings.ReplaceAll(path+"/"+piece, "//", "/"))
			}
		}
	}
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		status := func(path string) int { return rig.Do(o.t, method, url+path, nil, nil).Status }
		for path := range paths {
			if got := status(path); got != http.StatusNotFound && got != status(path[:strings.LastIndex(path, "/")]+"/unknown") {
				o.add(address, "answers", method, path, "with", fmt.Sprint(got))
			}
		}
	}
	o.add(address, "answers OPTIONS with", fmt.Sprint(rig.Do(o.t, http.MethodOptions, url+"/default/default", nil, nil).Status))
}
