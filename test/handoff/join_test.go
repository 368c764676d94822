package handoff

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func partOf(workflow, eventType string) []byte {
	if eventType == "large" {
		return append(rig.Payload(20, 200_000), workflow...)
	}
	return []byte(workflow + " " + eventType)
}

// joiner is a function that checks its joined parts, and counts its calls by workflow.
func joiner(t *testing.T, types ...string) (subscriber *rig.Subscriber, calls func() map[string]int) {
	var mu sync.Mutex
	counts := map[string]int{}
	subscriber = rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
		workflow := call.Attribute("workflowid")
		parts, err := call.Group()
		for _, eventType := range types {
			if !bytes.Equal(parts[eventType].Data, partOf(workflow, eventType)) || len(parts) != len(types) {
				t.Errorf("workflow %s has %d parts and the wrong %s: %v", workflow, len(parts), eventType, err)
			}
		}
		mu.Lock()
		defer mu.Unlock()
		counts[workflow]++
	})
	return subscriber, func() map[string]int {
		mu.Lock()
		defer mu.Unlock()
		return maps.Clone(counts)
	}
}

func TestAJoinCallsOnceWhateverTheNodesOrderAndDuplicates(t *testing.T) {
	t.Parallel()
	for _, where := range []string{"one-node", "no-node", "replicas", "ordered"} {
		t.Run(where, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				types := []string{"large", "small", "other"}
				subscriber, calls := joiner(t, types...)
				options := []string{"join: " + strings.Join(types, ",")}
				switch where {
				case "one-node":
					options = append(options, "node: b")
				case "ordered":
					options = append(options, "order-by: id")
				case "replicas":
					options = append(options, fmt.Sprintf("replicas: a=%s,c=%[1]s", subscriber.URL))
				}
				c := rig.Start(t, rig.Options{
					Nodes:     []string{"a", "b", "c"},
					Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "", subscriber.URL, options...),
				})

				const workflows = 12
				var events [][2]string
				for i := range workflows {
					for _, eventType := range append(types, "large", "small", "unlisted") {
						events = append(events, [2]string{fmt.Sprint("w", i), eventType})
					}
				}
				random := rand.New(rand.NewPCG(21, 0))
				random.Shuffle(len(events), func(i, j int) { events[i], events[j] = events[j], events[i] })
				for _, e := range events {
					c.Nodes[random.IntN(3)].Send(e[1], partOf(e[0], e[1]), "workflowid="+e[0])
				}
				subscriber.Await(workflows)
				c.AwaitEmpty()
				if counts := calls(); len(counts) != workflows || len(subscriber.Calls()) != workflows {
					t.Errorf("calls by workflow: %v", counts)
				}
			})
		})
	}
}

func TestAJoinSurvivesARestartAndAMove(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber, _ := joiner(t, "large", "small", "other")
		manifests := func(node string) string {
			return rig.Broker("grace: 0s") + rig.Trigger("t", "", subscriber.URL, "join: large,small,other", "node: "+node)
		}
		c := rig.Start(t, rig.Options{Store: store, InProcess: true, Nodes: []string{"a", "b"}, Manifests: manifests("a")})
		send := func(eventType string) { c.Node("a").Send(eventType, partOf("w", eventType), "workflowid=w") }
		send("large")
		c.Node("a").AwaitNotes(activity.Joined, 1)
		c.Node("a").Kill()
		c.Node("a").Start()
		send("small")
		c.Node("a").AwaitNotes(activity.Joined, 2)
		c.Reload(manifests("b"))
		c.Node("b").AwaitNotes(activity.Joined, 2)
		send("other")
		if call := subscriber.Next(); call.Attribute("type") != "other" || !strings.HasPrefix(call.Attribute("fusionref"), c.Node("b").URL) {
			t.Errorf("the call is %v", call.Header)
		}
		c.AwaitEmpty()
	})
}

func TestAJoinThatTimesOutSaysWhatWasMissing(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber, _ := joiner(t, "large", "small", "other")
		sink := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("kept", "", subscriber.URL, "join: large,small,other", "join-timeout: 50ms") +
			rig.Trigger("sunk", "", subscriber.URL, "join: large,absent", "join-timeout: 50ms", fmt.Sprintf("delivery: {deadLetterSink: {uri: %q}}", sink.URL))})
		n.Send("large", partOf("w", "large"), "workflowid=w")

		call := sink.Next()
		reason, _ := base64.StdEncoding.DecodeString(call.Attribute("knativeerrordata"))
		if !strings.HasSuffix(string(reason), "missing: absent") || !bytes.Equal(call.Body, partOf("w", "large")) {
			t.Errorf("the sink got %d bytes and the reason %q", len(call.Body), reason)
		}
		testenv.Eventually(t, func() error {
			letters, err := n.Inside.DeadLetters(t.Context(), "", 10)
			if err != nil || len(letters) != 1 || !strings.HasSuffix(letters[0].Reason, "missing: small, other") {
				return fmt.Errorf("the dead letters are %+v: %w", letters, err)
			}
			return nil
		})
		if calls := subscriber.Calls(); len(calls) > 0 {
			t.Errorf("an incomplete join was called: %v", calls[0].Header)
		}
	})
}

func TestOrderHoldsAcrossNodesForLargeAndSmallEvents(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		for _, policy := range []string{"successor", "central"} {
			subscriber := rig.Subscribe(t, nil)
			c := rig.Start(t, rig.Options{
				Nodes: []string{"a", "b", "cloud type: cloud"},
				Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "order-by: subject", "policy: "+policy,
					fmt.Sprintf("replicas: a=%s,b=%[1]s", subscriber.URL)),
			})
			const events = 40
			for i := range events {
				c.Node("a").Send("e", rig.Payload(22, 1+i%3*400_000), fmt.Sprint("subject=s", i%5), fmt.Sprintf("sequence=%03d", i))
			}
			last := map[string]string{}
			for _, call := range subscriber.Await(events) {
				subject, sequence := call.Attribute("subject"), call.Attribute("sequence")
				if sequence <= last[subject] {
					t.Errorf("%s: %s of %s came after %s", policy, sequence, subject, last[subject])
				}
				last[subject] = sequence
			}
		}
	})
}

func TestAJoinDoesNotTimeOutBehindItsOwnSlowCalls(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		release := make(chan struct{})
		subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { hold(call, release) })
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() +
			rig.Trigger("t", "", subscriber.URL, "join: one,two", "join-timeout: 4s", "concurrency: 1")})
		n.Send("one", nil, "workflowid=whole")
		n.Send("one", nil, "workflowid=slow")
		n.Send("two", nil, "workflowid=slow")
		subscriber.Next()
		n.Send("two", nil, "workflowid=whole")
		n.Send("one", nil, "workflowid=half")
		if dead := n.AwaitNotes(activity.DeadLettered, 1)[0]; dead.Workflow != "half" {
			t.Fatalf("workflow %s: %s", dead.Workflow, dead.Detail)
		}
		close(release)
		subscriber.Await(2)
	})
}

func TestAJoinDoesNotTimeOutWhileItsTriggerIsPaused(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber, _ := joiner(t, "large", "small")
		manifests := rig.Broker() + rig.Trigger("t", "", subscriber.URL, "join: large,small", "join-timeout: 1s", "node: b") +
			rig.Trigger("clock", "", subscriber.URL, "join: tick,never", "join-timeout: 1s", "node: b")
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: manifests})
		a, b := c.Node("a"), c.Node("b")
		pause(t, a, "t")
		pause(t, b, "t")
		a.Send("large", partOf("w", "large"), "workflowid=w")
		b.Send("small", partOf("w", "small"), "workflowid=w")
		b.AwaitNotes(activity.Joined, 1)
		b.Send("tick", nil)
		if dead := b.AwaitNotes(activity.DeadLettered, 1)[0]; dead.Trigger != "default/clock" {
			t.Fatalf("%s: %s", dead.Trigger, dead.Detail)
		}
		c.Reload(manifests)
		b.AwaitNotes(activity.Attempted, 1)
	})
}

// moveWideJoin completes a join of many parts on node a, where its call fails, and then moves its Trigger to node b.
func moveWideJoin(t *testing.T, parts int, data []byte, attributes ...string) (*rig.Cluster, *rig.Subscriber) {
	var types []string
	for i := range parts {
		types = append(types, fmt.Sprint("part", i))
	}
	failing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusServiceUnavailable) })
	subscriber := rig.Subscribe(t, nil)
	manifests := func(url, node string) string {
		return rig.Broker() + rig.Trigger("t", "", url, "join: "+strings.Join(types, ","), "node: "+node,
			"delivery: {retry: 10000, backoffPolicy: linear, backoffDelay: PT0.01S}")
	}
	c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: manifests(failing.URL, "a")})
	for _, eventType := range types {
		c.Node("a").Send(eventType, data, append(attributes, "workflowid=w")...)
	}
	failing.Await(1)
	c.Reload(manifests(subscriber.URL, "b"))
	return c, subscriber
}

func TestAWideJoinOfSmallPayloadsCanMove(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		data := rig.Payload(22, 64<<10)
		_, subscriber := moveWideJoin(t, 70, data)
		call := subscriber.Next()
		parts, err := call.Group()
		if err != nil || len(parts) != 70 || !bytes.Equal(parts["part7"].Data, data) || !bytes.Equal(call.Body, data) {
			t.Errorf("the call has %d bytes and %d parts: %v", len(call.Body), len(parts), err)
		}
	})
}

func TestAJoinWhoseAttributesAreTooLargeToMoveBecomesADeadLetter(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		// Each of these characters takes six bytes in the message, so a few parts are enough.
		c, _ := moveWideJoin(t, 12, nil, "note="+strings.Repeat("<", 62<<10))
		testenv.Eventually(t, func() error {
			letters, err := c.Node("a").Inside.DeadLetters(t.Context(), "", 10)
			if err != nil || len(letters) != 1 || !strings.Contains(letters[0].Reason, "too large to send to another node") {
				return fmt.Errorf("there are %d dead letters: %w", len(letters), err)
			}
			return nil
		})
	})
}
