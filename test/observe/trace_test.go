package observe

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"unicode"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestAChainShowsInTheTraceTheStatesAndTheMetrics(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	edge, sat := c.Node("edge"), c.Node("sat")
	c.run(t, rig.Event("frame", "workflowid=run-1"))

	// A node notes a read after its last byte has left, which may be after the call has ended.
	var timeline string
	testenv.Eventually(t, func() error {
		timeline = ask(sat, t, "trace", "run-1").want(t, 0, "Workflow run-1: done", "2 events").out
		if !strings.Contains(timeline, "500kB between nodes; 1 over their SLO") {
			return fmt.Errorf("the summary lacks a transfer or a handoff:\n%s", timeline)
		}
		return nil
	})
	t.Log(timeline)
	const transferred, called = `edge +transferred +300kB to sat`, `sat +screen +attempted +call 1 .*503 warming up`
	// Only these are ordered. A transfer, for one, runs beside the commit that accepts its event.
	for _, inOrder := range [][]string{
		{
			`edge +accepted +frame, id \S+ 300kB as a state, from /test`,
			`detect +unmatched .*type is "frame", not "screened"`,
			`edge +screen +elected +matched; sat delivers: `,
			called, `sat +screen +accepted +reply screened, id the-reply`,
		},
		{transferred, `sat +screen +handed-off .*within the SLO of 1h`},
		{transferred, called, `edge +detect +received +from sat`, `edge +detect +finished +delivered`},
	} {
		if !regexp.MustCompile(strings.Join(inOrder, `(?s:.*)`)).MatchString(timeline) {
			t.Errorf("the timeline lacks one of %q, or has them out of order", inOrder)
		}
	}
	contains(t, timeline, "call 2 took", "which misses the SLO of 1µs")
	byEvent := decode[adminapi.Trace](t, ask(edge, t, "trace", "the-reply", "--json").want(t, 0).out)
	if byEvent.Workflow != "run-1" || byEvent.Event != "the-reply" || byEvent.Delivered != 2 || len(byEvent.Gaps) > 0 {
		t.Errorf("by event id: %+v", byEvent)
	}

	copies := map[string]int64{}
	for _, s := range decode[adminapi.States](t, ask(edge, t, "states", "--json").want(t, 0).out).States {
		if copies[s.Node] += s.Size; len(s.WaitingFor) == 0 || !s.Stored {
			t.Errorf("state %+v", s)
		}
	}
	if copies["edge"] != 500_000 || copies["sat"] != 500_000 {
		t.Errorf("bytes by node: %v", copies)
	}
	ask(sat, t, "states").want(t, 0, "run-1:sat:", "300kB", "grace time")

	const labels = `kn_broker_name="default",kn_broker_namespace="default",messaging_destination_name="trigger:screen.default",` +
		`messaging_operation_name="send",messaging_system="knative",url_scheme="http"`
	contains(t, get(t, sat.AdminURL+"/metrics"),
		`kn_eventing_dispatch_duration_seconds_count{cloudevents_type="frame",http_response_status_code="503",`+labels+"} 1\n",
		`kn_eventing_dispatch_duration_seconds_count{cloudevents_type="frame",http_response_status_code="200",`+labels+"} 1\n",
		`kn_eventing_process_duration_seconds_count{cloudevents_type="frame",`+labels+"} 1\n",
		`databelt_slo_misses_total{trigger="default/screen"} 0`,
		`databelt_state_reads_total{locality="local",trigger="default/screen"} 2`,
		`databelt_link_bytes_total{direction="received",peer="edge"} 3`,
		`databelt_backlog{trigger="default/screen"} 0`, "databelt_store_used_bytes 5")
	contains(t, get(t, edge.AdminURL+"/metrics"), `databelt_slo_misses_total{trigger="default/detect"} 1`, `messaging_destination_name="broker:default.default"`)

	sat.Kill()
	ask(edge, t, "trace", "run-1").want(t, 0, "run-1: unknown", "Incomplete: node sat was not reachable", "forwarded")
	ask(edge, t, "states").want(t, 0, "incomplete: node sat was not reachable", "run-1:edge:")
	ask(edge, t, "trace", "never-sent").want(t, 1, `no workflow or event "never-sent"`, "node sat was not reachable")

	edge.Send("frame", nil, "workflowid=run-2")
	testenv.Eventually(t, func() error {
		if trace := awaitStatus(t, edge, "run-2", "running"); trace.Entries[len(trace.Entries)-1].Kind != "waiting" {
			return fmt.Errorf("the delivery does not say that it waits: %+v", trace.Entries)
		}
		return nil
	})
}

func TestAnEventThatNobodyTakesIsExplainedByTheFiltersOfItsTime(t *testing.T) {
	t.Parallel()
	to := rig.Subscribe(t, nil)
	c := rig.Start(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("orders", "order.placed", to.URL)})
	n := c.Nodes[0]
	n.Send("order.plaecd", nil, "id=typo")
	c.Reload(rig.Broker() + rig.Trigger("orders", "order.plaecd", to.URL))
	ask(n, t, "trace", "typo").want(t, 0, ": unmatched", "no Trigger takes it", `type is "order.plaecd", not "order.placed"`)

	for _, id := range []string{"a/b//c", "..", ".", "50% off?#", "/"} {
		n.Send("order.plaecd", nil, "workflowid="+id, "id=reused")
		if trace := awaitStatus(t, n, id, "done"); trace.Workflow != id {
			t.Errorf("asked for %q, got %q", id, trace.Workflow)
		}
	}
	ask(n, t, "trace", "reused").want(t, 0, "Workflow /: done", "Older workflows with an event of that id: 50% off?#, ., ..")
}

func TestJoinsAndFreedStatesShowInTheTrace(t *testing.T) {
	t.Parallel()
	to := rig.Subscribe(t, nil)
	n := rig.Single(t, rig.Options{Manifests: rig.Broker("grace: 1ms") + rig.Trigger("both", "", to.URL, "join: left,right")})
	n.Send("left", rig.Payload(1, 100_000), "workflowid=pair")
	awaitText(t, n, "pair", "still waits for right")
	awaitStatus(t, n, "pair", "running")
	n.Send("right", nil, "workflowid=pair")
	awaitStatus(t, n, "pair", "done")
	awaitText(t, n, "pair", `"kind":"freed"`)
}

func awaitText(t *testing.T, n *rig.Node, id, text string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if trace := get(t, n.AdminURL+adminapi.WorkflowsPath+id); !strings.Contains(trace, text) {
			return fmt.Errorf("no %q in %s", text, trace)
		}
		return nil
	})
}

func TestOtherPeoplesTextStaysTextAndSecretsStayOut(t *testing.T) {
	t.Parallel()
	const escapes = "\x1b[2J\x1b]0;title\a\r\nforged line\u202e\u009b"
	to := broken(t, func(call rig.Call) string {
		_, query, _ := strings.Cut(call.Attribute("dataref"), "&expires")
		return escapes + " " + query + " cannot read " + call.Attribute("dataref")
	})
	n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("reader", "", to.URL, noRetry)})
	n.Send("<b>bold</b>\u202e", rig.Payload(1, 100_000), "workflowid=w\u202e", "id=marked", "source=https://user:hunter2@example.com/?token=opensesame")
	awaitDeadLetters(t, n, 1)
	_, signature, _ := strings.Cut(to.Next().Attribute("dataref"), "signature=")

	terminal := ask(n, t, "trace", "marked").want(t, 0, `\x1b[2J`, `<b>bold</b>\u202e`, "REDACTED").out +
		ask(n, t, "dead-letters", "list").want(t, 0, `\r\nforged line`).out + ask(n, t, "states").want(t, 0, "dead letter").out
	if strings.ContainsFunc(terminal, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
		t.Errorf("a control character reached the terminal: %q", terminal)
	}
	everything := terminal + n.Log()
	for _, path := range []string{adminapi.WorkflowsPath + "marked", adminapi.DeadLettersPath, "/metrics", "/page/data/overview"} {
		answer := rig.Do(t, http.MethodGet, n.AdminURL+path, nil, nil)
		if everything += string(answer.Body); answer.Status != http.StatusOK {
			t.Errorf("%s: %d", path, answer.Status)
		}
	}
	for _, secret := range []string{signature[:16], "hunter2", "opensesame"} {
		if strings.Contains(everything, secret) {
			t.Errorf("%q is shown", secret)
		}
	}
	contains(t, n.Log(), `msg="keeping a dead letter" trigger=default/reader workflow=`)
}
