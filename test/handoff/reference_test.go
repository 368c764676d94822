package handoff

import (
	"bytes"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

func TestThresholdAndPayloadDecideBetweenDataAndKey(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		cases := map[string]struct {
			options []string
			size    int
			byKey   bool
		}{
			"at-default":     {nil, 64 << 10, false},
			"above-default":  {nil, 64<<10 + 1, true},
			"low":            {[]string{"threshold: 10B"}, 11, true},
			"at-low":         {[]string{"threshold: 10B"}, 10, false},
			"high":           {[]string{"threshold: 2MiB"}, 2 << 20, false},
			"above-high":     {[]string{"threshold: 2MiB"}, 2<<20 + 1, true},
			"data":           {[]string{"payload: data"}, 3 << 20, false},
			"chunk-boundary": {nil, 2 * state.ChunkSize, true},
			"empty":          {[]string{"threshold: 0B"}, 0, false},
		}
		manifests, subscribers := rig.Broker(), map[string]*rig.Subscriber{}
		for name, c := range cases {
			subscribers[name] = rig.Subscribe(t, nil)
			manifests += rig.Trigger(name, name, subscribers[name].URL, c.options...)
		}
		n := rig.Single(t, rig.Options{Manifests: manifests})
		for name, c := range cases {
			payload := rig.Payload(2, c.size)
			n.Send(name, payload)
			// Hiding the reader's type makes the request chunked, with no size announced.
			if answer, err := rig.Try(http.MethodPost, n.Ingress(), rig.Event(name), struct{ *bytes.Buffer }{bytes.NewBuffer(payload)}); err != nil || answer.Status != http.StatusAccepted {
				t.Fatalf("%s, chunked: %+v, %v", name, answer, err)
			}
			for _, call := range subscribers[name].Await(2) {
				if byKey := call.Attribute("dataref") != ""; byKey != c.byKey || byKey != (call.Attribute("statekey") != "") {
					t.Errorf("%s: by key is %t, want %t", name, byKey, c.byKey)
				}
				mustRead(t, call, payload)
			}
		}
	})
}

func TestDatarefAnswersHeadAndRanges(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Store: store, InProcess: true, Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL)})
		const size = 1_500_000
		payload := rig.Payload(3, size)
		n.Send("e", payload, "datacontenttype=text/html")
		dataref := subscriber.Next().Attribute("dataref")

		head := rig.Do(t, http.MethodHead, dataref, nil, nil)
		if head.Status != http.StatusOK || head.Header.Get("Content-Length") != "1500000" || head.Header.Get("Content-Type") != "text/html" ||
			head.Header.Get("Content-Security-Policy") != "sandbox" {
			t.Errorf("HEAD: %d %v", head.Status, head.Header)
		}
		for header, want := range map[string]struct {
			status   int
			from, to int
		}{
			"bytes=0-0":             {206, 0, 1},
			"bytes=524000-1100000":  {206, 524000, 1100001},
			"bytes=1499990-":        {206, 1499990, size},
			"bytes=-7":              {206, size - 7, size},
			"bytes=-9999999":        {206, 0, size},
			"bytes=1499990-9999999": {206, 1499990, size},
			"bytes=0-1,5-6":         {200, 0, size},
			"bytes=9-3":             {200, 0, size},
			"lines=1-2":             {200, 0, size},
			"bytes=1500000-":        {416, 0, 0},
			"bytes=-0":              {416, 0, 0},
		} {
			got := rig.Do(t, http.MethodGet, dataref, http.Header{"Range": {header}}, nil)
			if got.Status != want.status || want.status != 416 && !bytes.Equal(got.Body, payload[want.from:want.to]) {
				t.Errorf("Range %s: %d with %d bytes, want %+v", header, got.Status, len(got.Body), want)
			}
		}
	})
}

// resign returns a reference as a holder of the secret could have made it.
func resign(t *testing.T, reference, secret string, expires time.Time) string {
	t.Helper()
	parsed, err := url.Parse(reference)
	if err != nil {
		t.Fatal(err)
	}
	claims := parsed.Query()
	claims.Del("signature")
	parsed.RawQuery = state.NewSigner(secret).Sign(strings.TrimPrefix(parsed.Path, "/_api/v1/"), claims, expires)
	return parsed.String()
}

func TestAReferenceOpensOneStateUntilItExpires(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Nodes: []string{"a"}, Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL)})
		n.Send("e", rig.Payload(4, 100_000))
		n.Send("e", rig.Payload(5, 100_000))
		first, second := subscriber.Next(), subscriber.Next()
		path, query, _ := strings.Cut(first.Attribute("dataref"), "?")
		otherPath, _, _ := strings.Cut(second.Attribute("dataref"), "?")

		if got := rig.Do(t, http.MethodGet, resign(t, first.Attribute("dataref"), rig.Secret, time.Now().Add(time.Minute)), nil, nil); got.Status != http.StatusOK {
			t.Fatalf("a reference signed with the secret: %d %s", got.Status, got.Body)
		}
		for name, reference := range map[string]string{
			"no signature":    path,
			"a key alone":     n.URL + "/_api/v1/states/" + first.Attribute("statekey"),
			"another state":   otherPath + "?" + query,
			"as a group":      strings.Replace(path, "/states/", "/groups/", 1) + "?" + query,
			"a later expiry":  path + "?" + strings.Replace(query, "expires=1", "expires=2", 1),
			"an added claim":  path + "?" + query + "&grant=e30",
			"another secret":  resign(t, first.Attribute("dataref"), "another secret", time.Now().Add(time.Minute)),
			"past its expiry": resign(t, first.Attribute("dataref"), rig.Secret, time.Now().Add(-time.Minute)),
		} {
			if got := rig.Do(t, http.MethodGet, reference, nil, nil); got.Status != http.StatusForbidden {
				t.Errorf("%s: %d, want 403", name, got.Status)
			}
		}
	})
}

func TestAReferenceOutlivesARestartWithTheNodesOwnSecret(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Store: store, InProcess: true, Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL)})
		payload := rig.Payload(6, 100_000)
		n.Send("e", payload)
		call := subscriber.Next()
		n.Stop()
		n.Start()
		mustRead(t, call, payload)
	})
}

func TestAStateIsPassedOnByReferenceWithoutACopy(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		forwarder := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			rig.Reply(w, "two", nil, "dataref="+call.Attribute("dataref"))
		})
		last := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Nodes:     []string{"a", "b", "c"},
			Manifests: rig.Broker() + rig.Trigger("first", "one", forwarder.URL, "node: b") + rig.Trigger("last", "two", last.URL, "node: c"),
		})
		payload := rig.Payload(7, 900_000)
		c.Node("a").Send("one", payload, "datacontenttype=image/png")
		sent, got := forwarder.Next(), last.Next()
		mustRead(t, got, payload)
		before, _ := state.ParseKey(sent.Attribute("statekey"))
		after, _ := state.ParseKey(got.Attribute("statekey"))
		if after.ID != before.ID || after.Node != "c" || got.Header.Get("Content-Type") != "image/png" {
			t.Errorf("the key went from %v to %v, with the type %q", before, after, got.Header.Get("Content-Type"))
		}
		if stored := c.Node("b").Notes(activity.Stored); len(stored) != 1 {
			t.Errorf("b stored %d states, want only the one that it was sent", len(stored))
		}

		// A sender may post a reference to any node.
		c.Node("a").Send("two", nil, "dataref="+got.Attribute("dataref"))
		mustRead(t, last.Next(), payload)
	})
}

func TestPassingOnAStateThatIsGoneGets410(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL)})
		n.Send("e", rig.Payload(8, 100_000))
		dataref := subscriber.Next().Attribute("dataref")
		n.AwaitEmpty()
		if got := n.Post("e", nil, "dataref="+dataref); got.Status != http.StatusGone {
			t.Errorf("posting the reference: %d %s", got.Status, got.Body)
		}
		if got := rig.Do(t, http.MethodGet, dataref, nil, nil); got.Status != http.StatusGone {
			t.Errorf("reading the reference: %d %s", got.Status, got.Body)
		}
	})
}

func TestAReplyWithDataLosesTheAttributesThatItCopied(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		copier := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			for name, values := range call.Header {
				if strings.HasPrefix(name, "Ce-") {
					w.Header()[name] = values
				}
			}
			rig.Reply(w, "two", []byte("small"))
		})
		last := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("states: model=local") +
			rig.Trigger("first", "one", copier.URL, "fusion-group: g") + rig.Trigger("last", "two", last.URL)})
		n.Send("one", rig.Payload(9, 100_000), "own=kept", "statename=model")
		got := last.Next()
		for _, stale := range []string{"dataref", "statekey", "statesize", "statedigest", "fusiongroup", "fusionsteps", "fusionkeys", "fusionref"} {
			if copier.Calls()[0].Attribute(stale) == "" || got.Attribute(stale) != "" {
				t.Errorf("%s was %q and is %q", stale, copier.Calls()[0].Attribute(stale), got.Attribute(stale))
			}
		}
		if string(got.Body) != "small" || got.Attribute("own") != "kept" {
			t.Errorf("got %q with %v", got.Body, got.Header)
		}
		if published := n.Notes(activity.Published); len(published) != 1 {
			t.Errorf("%d versions were published, want only the sender's", len(published))
		}
	})
}

func TestSomeoneElsesDatarefPassesThroughUnfetched(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		elsewhere, subscriber := rig.Subscribe(t, nil), rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "payload: data")})
		for _, dataref := range []string{elsewhere.URL + "/object", elsewhere.URL + "/_api/v1/states/0123456789abcdef01234567?signature=00"} {
			n.Send("e", nil, "dataref="+dataref, "statekey=w:"+strings.TrimPrefix(elsewhere.URL, "http://")+":1")
			if call := subscriber.Next(); call.Attribute("dataref") != dataref || call.Attribute("statekey") != "" {
				t.Errorf("the subscriber got %v", call.Header)
			}
		}
		if calls := elsewhere.Calls(); len(calls) > 0 {
			t.Errorf("the node fetched %s", calls[0].Path)
		}
	})
}

func TestWorkflowIDComesFromTheSenderOrIsMade(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL)})
		seen := map[string]bool{}
		for _, c := range []struct {
			attributes []string
			want       string
		}{{[]string{"workflowid=w", "correlationid=c"}, "w"}, {[]string{"correlationid=c"}, "c"}, {nil, ""}, {nil, ""}} {
			told := n.Post("e", nil, c.attributes...).Header.Get("Databelt-Workflow-Id")
			got := subscriber.Next().Attribute("workflowid")
			if got == "" || got != told || seen[got] || c.want != "" && got != c.want {
				t.Errorf("with %v the subscriber got %q and the sender %q", c.attributes, got, told)
			}
			seen[got] = true
		}
	})
}
