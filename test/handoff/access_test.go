package handoff

import (
	"fmt"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/test/internal/rig"
)

func inNamespace(namespace, manifests string) string {
	return strings.ReplaceAll(manifests, "metadata:\n", "metadata:\n  namespace: "+namespace+"\n")
}

func TestNoEventReachesAnotherNamespacesState(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		ours, theirs := rig.Subscribe(t, nil), rig.Subscribe(t, nil)
		broker := rig.Broker("states: s=local")
		n := rig.Single(t, rig.Options{Manifests: broker + rig.Trigger("t", "e", ours.URL) +
			inNamespace("other", broker+rig.Trigger("t", "e", theirs.URL, "needs: s", "payload: data"))})
		n.Send("e", rig.Payload(23, 100_000), "statename=s")
		secret := ours.Next()

		other := n.URL + "/other/default"
		if got := rig.Do(t, http.MethodPost, other, rig.Event("e", "dataref="+secret.Attribute("dataref")), nil); got.Status != http.StatusForbidden {
			t.Errorf("passing the reference into another namespace: %d %s", got.Status, got.Body)
		}
		key := secret.Attribute("statekey")
		rig.Do(t, http.MethodPost, other, rig.Event("e", "statekey="+key, "fusionkeys="+key, "fusionsteps=t"), nil)
		call := theirs.Next()
		if parts, err := call.Group(); err != nil || len(parts)+len(call.Body) > 0 || call.Attribute("statekey")+call.Attribute("fusionsteps") != "" {
			t.Errorf("the other namespace got %d parts, %d bytes and %v: %v", len(parts), len(call.Body), call.Header, err)
		}
	})
}

func TestAGroupedReadOpensOnlyTheNamesThatItsLaterStepsNeed(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		release := make(chan struct{})
		runtime := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { hold(call, release) })
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("states: summary=local,private=local") +
			rig.Trigger("first", "one", runtime.URL, "fusion-group: g", "emits: two", "needs: private/{subject}") +
			rig.Trigger("second", "two", runtime.URL, "fusion-group: g", "needs: summary/{subject}.json")})
		n.Send("one", nil, "subject=north")
		call := runtime.Next()
		expect := func(when string, statuses map[string]int) {
			for name, want := range statuses {
				if got := rig.Do(t, http.MethodGet, call.Attribute("fusionref"), http.Header{fusion.NeedHeader: {name}}, nil); got.Status != want {
					t.Errorf("%s, %s: %d, want %d", when, name, got.Status, want)
				}
			}
		}
		expect("with no plan", map[string]int{"summary/south.json": 403})
		readsPlan(call)
		expect("in the fused call", map[string]int{
			"summary/south.json": 200, "summary/.json": 403, "summary/south": 403, "summary": 403, "private/south": 403, "private/summary/x.json": 403,
		})
		close(release)
		n.Stop()
		n.Start()
		expect("after the call", map[string]int{"summary/south.json": 403})
	})
}

func mergedWrite(w http.ResponseWriter, extra http.Header, whole bool) {
	parts := multipart.NewWriter(w)
	w.Header().Set("Content-Type", fmt.Sprintf("%s; boundary=%s", fusion.MergedType, parts.Boundary()))
	header := rig.Event("two")
	maps.Copy(header, extra)
	part, _ := parts.CreatePart(textproto.MIMEHeader(header))
	_, _ = io.WriteString(part, "data")
	if whole {
		_ = parts.Close()
	} else {
		fmt.Fprintf(w, "\r\n--%s\r\nCe-Id: 2\r\n", parts.Boundary())
	}
}

func TestAMergedWriteIsTakenOnlyWholeAndForTheStepsOffered(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			switch call.Attribute("subject") {
			case "honest":
				mergedWrite(w, nil, true)
			case "claims a run":
				mergedWrite(w, http.Header{fusion.RanHeader: {"audit 200"}}, true)
			case "poses as a step":
				mergedWrite(w, http.Header{fusion.StepHeader: {"audit"}}, true)
			case "omits needed data":
				mergedWrite(w, http.Header{fusion.DataHeader: {fusion.DataOmitted}}, true)
			case "ends early":
				mergedWrite(w, nil, false)
			}
		})
		audit := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() +
			rig.Trigger("t", "one", function.URL, "delivery: {retry: 0}") + rig.Trigger("audit", "two", audit.URL)})
		for i, subject := range []string{"claims a run", "poses as a step", "omits needed data", "ends early"} {
			n.Send("one", nil, "subject="+subject)
			n.AwaitNotes(activity.DeadLettered, i+1)
		}
		n.Send("one", nil, "subject=honest", "workflowid=honest")
		if call := audit.Next(); call.Attribute("workflowid") != "honest" || string(call.Body) != "data" {
			t.Errorf("the audit got %q with %v", call.Body, call.Header)
		}
	})
}

func TestOnlyNodesWithTheSecretAreHeardAndItRotatesOneNodeAtATime(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Nodes:     []string{"a", "b"},
			Manifests: rig.Broker() + rig.Trigger("to-b", "to-b", subscriber.URL, "node: b") + rig.Trigger("to-a", "to-a", subscriber.URL, "node: a"),
		})
		a, b := c.Node("a"), c.Node("b")
		restart := func(n *rig.Node, secrets string) {
			n.Stop()
			n.Flags = []string{"--secret=" + secrets}
			n.Start()
		}
		payload := rig.Payload(24, 100_000)

		restart(b, "wrong")
		a.Send("to-b", payload)
		a.AwaitNotes(activity.Waiting, 1)
		if held := b.Contents(); len(held.States)+len(held.Entries)+len(subscriber.Calls()) > 0 {
			t.Fatalf("a node with another secret got through: %+v", held)
		}
		restart(b, rig.Secret)
		earlier := subscriber.Next()

		for _, secrets := range []string{rig.Secret + ",new", "new," + rig.Secret, "new"} {
			for _, n := range c.Nodes {
				restart(n, secrets)
				a.Send("to-b", payload)
				mustRead(t, subscriber.Next(), payload)
				b.Send("to-a", payload)
				mustRead(t, subscriber.Next(), payload)
				a.AwaitContents(func(c rig.Contents) bool { return len(c.Entries) == 0 })
				b.AwaitContents(func(c rig.Contents) bool { return len(c.Entries) == 0 })
			}
			if _, err := earlier.Data(); (err == nil) != strings.Contains(secrets, rig.Secret) {
				t.Errorf("with the secrets %q, reading an old reference gave %v", secrets, err)
			}
		}
	})
}
