package handoff

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const oneMiB = "--store-limit=1MiB"

func TestANodeThatIsFullOfLaterEventsStillTakesTheFirst(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		size         int
		option, full string
	}{
		"small":      {10, "policy: successor", "b"},
		"large":      {200_000, "policy: successor", "b"},
		"replicated": {200_000, "durability: replicated", "b"},
		"its holder": {200_000, "policy: central", "cloud"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				first := rig.Payload(40, tc.size)
				subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
					if data, err := call.Data(); call.Attribute("id") == "first" && !bytes.Equal(data, first) {
						t.Errorf("read %d bytes and %v", len(data), err)
					}
				})
				manifests := rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL, "node: b", "order-by: source", tc.option)
				c := rig.Start(t, rig.Options{Stopped: true, Nodes: []string{"a", "b", "cloud type: cloud"}, Manifests: manifests})
				a, full := c.Node("a"), c.Node(tc.full)
				for _, n := range c.Nodes {
					if n != full {
						n.Start()
					}
				}
				pause(t, a, "t")
				a.Send("e", first, "id=first")
				if tc.size > 100_000 {
					a.AwaitLog("peer is out of reach")
				}

				// Later payloads travel ahead of their deliveries, and take all the room.
				full.Flags = []string{oneMiB}
				full.Start()
				sent := 1
				testenv.Eventually(t, func() error {
					if len(full.Notes(activity.Stored)) > 0 {
						return nil
					}
					a.Send("e", rig.Payload(41, 1100<<10))
					sent++
					return errors.New("nothing has travelled ahead")
				})
				c.Reload(manifests)
				if id := subscriber.Await(sent)[0].Attribute("id"); id != "first" {
					t.Errorf("event %s came first", id)
				}
				c.AwaitEmpty()
			})
		})
	}
}

func TestANodeThatIsFullOfDeadLettersTakesNoMore(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		failing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) })
		c := rig.Start(t, rig.Options{Stopped: true, Nodes: []string{"a", "b"},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "e", failing.URL, "node: b")})
		a, b := c.Node("a"), c.Node("b")
		b.Flags = []string{oneMiB}
		b.Start()
		a.Start()
		a.Send("e", rig.Payload(42, 2<<20))
		b.AwaitNotes(activity.DeadLettered, 1)
		a.Send("e", rig.Payload(43, 200_000))
		a.Send("e", nil)
		for _, waiting := range a.AwaitNotes(activity.Waiting, 2) {
			if !strings.Contains(waiting.Detail, "store is full") {
				t.Errorf("an event waits because: %s", waiting.Detail)
			}
		}
		if calls := len(failing.Calls()); calls != 1 {
			t.Errorf("the full node made %d calls", calls)
		}
	})
}

// twoBrokers has a Trigger that passes all events of the default Broker to a second one.
func twoBrokers(subscriber string) string {
	const ref = "{ref: {apiVersion: eventing.knative.dev/v1, kind: Broker, name: second}}"
	return rig.Broker("grace: 0s") + strings.Replace(rig.Broker("grace: 0s"), "name: default", "name: second", 1) +
		strings.Replace(rig.Trigger("forward", "", "", "delivery: {retry: 0}"), `{uri: ""}`, ref, 1) +
		strings.Replace(rig.Trigger("last", "", subscriber, "payload: data"), "broker: default", "broker: second", 1)
}

func TestAnAcceptedEventPassesToAnotherBrokerOfAFullNode(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Flags: []string{oneMiB}, Manifests: twoBrokers(subscriber.URL)})
		payload := rig.Payload(44, 700_000)
		n.Send("e", payload)
		mustRead(t, subscriber.Next(), payload)
		n.AwaitEmpty()
	})
}

func TestAPayloadLargerThanALoweredLimitStillPassesToAnotherBroker(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber, failing := rig.Subscribe(t, nil), rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusServiceUnavailable) })
		c := rig.Start(t, rig.Options{Nodes: []string{"a"},
			Manifests: rig.Broker() + rig.Trigger("forward", "", failing.URL, "delivery: {retry: 10000, backoffPolicy: linear, backoffDelay: PT0.01S}")})
		n, payload := c.Node("a"), rig.Payload(45, 2<<20)
		n.Send("e", payload)
		failing.Await(1)
		n.Stop()
		n.Flags = []string{oneMiB}
		n.Start()
		c.Reload(twoBrokers(subscriber.URL))
		mustRead(t, subscriber.Next(), payload)
	})
}

func TestAnotherBrokersRefusalForTheNodesOwnTroubleUsesNoRetry(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"},
			Manifests: strings.Replace(twoBrokers(subscriber.URL), `payload: "data"`, `durability: "replicated"`, 1)})
		a := c.Node("a")
		c.Node("b").Kill()
		// The first event finds out that the second node is down, and goes on with one copy.
		a.Send("e", nil, "id=1")
		a.AwaitLog("has no replica")
		a.Send("e", nil, "id=2")
		a.AwaitNotes(activity.Waiting, 1)
		c.Node("b").Start()
		subscriber.Await(2)
		c.AwaitEmpty()
		if calls := len(subscriber.Calls()); calls != 2 {
			t.Errorf("two events made %d calls", calls)
		}
	})
}

func TestANamedStateCanBeDeletedFromTheNodeThatItFills(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		writer := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) {
			rig.Reply(w, "written", rig.Payload(45, 2<<20), "statename=s")
		})
		n := rig.Single(t, rig.Options{Flags: []string{oneMiB},
			Manifests: rig.Broker("states: s=local") + rig.Trigger("t", "write", writer.URL)})
		n.Send("write", nil)
		n.AwaitNotes(activity.Finished, 1)
		if answer := n.Post("write", nil); answer.Status != http.StatusServiceUnavailable {
			t.Fatalf("the full node answered %d", answer.Status)
		}
		n.Send("delete", nil, "statename=s")
		n.Send("write", nil)
	})
}

func TestARequestThatCanNeverFitIsNotToldToComeAgain(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Flags: []string{oneMiB}, Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL)})
		batch := func(events, size int) rig.Answer {
			event := fmt.Sprintf(`{"specversion":"1.0","id":"1","source":"s","type":"e","data":%q}`, strings.Repeat("x", size))
			header := http.Header{"Content-Type": {"application/cloudevents-batch+json"}}
			return rig.Do(t, http.MethodPost, n.Ingress(), header, []byte("["+strings.Repeat(event+",", events-1)+event+"]"))
		}
		for name, answer := range map[string]rig.Answer{
			"a payload that leaves no room for its delivery": n.Post("e", make([]byte, 1<<20)),
			"many small events": batch(30, 50_000),
			"a few large ones":  batch(3, 400_000),
		} {
			if answer.Status != http.StatusRequestEntityTooLarge || !strings.Contains(string(answer.Body), "--store-limit") {
				t.Errorf("%s: %d %s", name, answer.Status, answer.Body)
			}
		}
		if answer := batch(2, 400_000); answer.Status != http.StatusAccepted {
			t.Errorf("a batch that fits: %d %s", answer.Status, answer.Body)
		}
	})
}

func TestABacklogStillCountsAfterARestartWithNoLimit(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		hanging := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { hold(call, nil) })
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "e", hanging.URL)})
		n.Send("e", rig.Payload(46, 50_000))
		before := n.Inside.Used()
		n.Kill()
		n.Start()
		testenv.Eventually(t, func() error {
			if used := n.Inside.Used(); used != before {
				return fmt.Errorf("the node counts %d bytes, and counted %d before", used, before)
			}
			return nil
		})
	})
}
