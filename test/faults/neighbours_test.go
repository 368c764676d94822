package faults

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/test/internal/rig"
)

// inNamespace moves manifests from rig.Broker and rig.Trigger to another namespace.
func inNamespace(namespace, manifests string) string {
	return strings.ReplaceAll(manifests, "metadata:\n", "metadata:\n  namespace: "+namespace+"\n")
}

func postTo(t *testing.T, n *rig.Node, namespace, eventType string, size int) rig.Answer {
	return rig.Do(t, http.MethodPost, n.URL+"/"+namespace+"/default", rig.Event(eventType), rig.Payload(1, size))
}

// postUntilRefused returns the first refusal, and how many posts came before it. It calls between after each of those.
func postUntilRefused(t *testing.T, n *rig.Node, namespace string, size int, between func(accepted int)) (refusal string, accepted int) {
	t.Helper()
	for ; accepted < 2000; accepted++ {
		answer := postTo(t, n, namespace, "one", size)
		if answer.Status == http.StatusServiceUnavailable {
			return string(answer.Body), accepted
		} else if answer.Status != http.StatusAccepted {
			t.Fatalf("post %d got %d %s", accepted, answer.Status, answer.Body)
		}
		between(accepted + 1)
	}
	t.Fatalf("%d posts of %d bytes were all accepted", accepted, size)
	return "", 0
}

func settle(int) { rig.Sleep(time.Second) }

func refuse(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) }

func hang(_ http.ResponseWriter, call rig.Call) { <-call.Ended }

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q lacks %q", text, part)
		}
	}
}

// wantServed posts to the namespace "good", and waits for each event to arrive.
func wantServed(t *testing.T, n *rig.Node, good *rig.Subscriber) {
	t.Helper()
	for _, size := range []int{100, 50_000, 300_000} {
		before := len(good.Calls())
		if answer := postTo(t, n, "good", "one", size); answer.Status != http.StatusAccepted {
			t.Fatalf("the neighbour's %d bytes got %d %s", size, answer.Status, answer.Body)
		}
		good.Await(before + 1)
		rig.Sleep(10 * time.Second)
	}
}

func TestOneBrokersDeadLettersLeaveAnotherItsShare(t *testing.T) {
	t.Parallel()
	for _, bound := range []string{"limit", "disk"} {
		for name, size := range map[string]int{"states": 200_000, "small events": 50_000} {
			t.Run(bound+"/"+name, func(t *testing.T) {
				t.Parallel()
				rig.FakeClock(t, func(t *testing.T) {
					const capacity = 8_000_000
					// The backlog fills the store first, and grows as it becomes dead letters.
					held := newGate()
					bad, good := rig.Subscribe(t, held.before(refuse)), rig.Subscribe(t, nil)
					n := rig.Single(t, rig.Options{Stopped: true, Manifests: inNamespace("bad", rig.Broker()+rig.Trigger("t", "", bad.URL)) +
						inNamespace("good", rig.Broker()+rig.Trigger("t", "", good.URL))})
					if bound == "limit" {
						n.Flags = []string{"--store-limit=8MB"}
					} else {
						n.Disk.SetCapacity(capacity)
					}
					n.Start()
					refusal, accepted := postUntilRefused(t, n, "bad", size, settle)
					if wantText(t, refusal, "store is full: Broker bad/default takes", "(waiting events"); accepted*size < capacity/2 {
						t.Errorf("a Broker could use only %d bytes", accepted*size)
					}
					held.open()
					n.AwaitNotes(activity.DeadLettered, accepted)
					for range 2 {
						refusal, _ = postUntilRefused(t, n, "bad", size, settle)
						wantText(t, refusal, "Broker bad/default takes", "(dead letters")
						wantServed(t, n, good)
						n.Kill()
						n.Start()
					}
					answer := postTo(t, n, "good", "one", capacity/2)
					if wantText(t, string(answer.Body), "other Brokers take", "dead letters"); bytes.Contains(answer.Body, []byte("bad/")) {
						t.Errorf("a sender was told of another namespace: %s", answer.Body)
					}
					n.AwaitLog(`broker=good/default error="store is full: Broker bad/default takes`)
				})
			})
		}
	}
}

func TestTinyEventsLeaveRoomOnADiskToBecomeDeadLetters(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		held := newGate()
		bad := rig.Subscribe(t, held.before(func(w http.ResponseWriter, _ rig.Call) {
			http.Error(w, strings.Repeat("no ", 200), http.StatusBadRequest)
		}))
		good := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: inNamespace("bad", rig.Broker()+rig.Trigger("t", "", bad.URL)) + inNamespace("good", rig.Broker()+rig.Trigger("t", "", good.URL))})
		n.Disk.SetCapacity(400_000)
		_, accepted := postUntilRefused(t, n, "bad", 10, settle)
		held.open()
		n.AwaitNotes(activity.DeadLettered, accepted)
		rig.Sleep(time.Second)
		wantAccepted(t, postTo(t, n, "good", "one", 20_000))
	})
}

func TestAQuotaBoundsABrokerAndEvictsOnlyItsOwn(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		bad, good := rig.Subscribe(t, refuse), rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: inNamespace("good", rig.Broker("grace: 1h")+rig.Trigger("t", "", good.URL)) +
			inNamespace("bad", rig.Broker("quota: 1MB", "grace: 1h")+rig.Trigger("t", "one", bad.URL)+rig.Trigger("done", "done", good.URL))})
		wantServed(t, n, good)
		inGrace := good.Calls()[2]
		for range 10 {
			if answer := postTo(t, n, "bad", "done", 300_000); answer.Status != http.StatusAccepted {
				t.Fatalf("payloads in their grace time used up the quota: %s", answer.Body)
			}
			rig.Sleep(time.Second)
		}
		refusal, accepted := postUntilRefused(t, n, "bad", 100_000, settle)
		if wantText(t, refusal, "Broker bad/default has a quota of 1MB", "dead letters"); accepted != 9 {
			t.Errorf("%d payloads of 100 kB were accepted, want the 9 that fit with their records", accepted)
		}
		if _, err := inGrace.Data(); err != nil {
			t.Errorf("the neighbour's payload was evicted: %v", err)
		}
		if answer := postTo(t, n, "bad", "one", 1_000_001); answer.Status != http.StatusRequestEntityTooLarge {
			t.Errorf("more than the quota got %d %s", answer.Status, answer.Body)
		}
		used := n.Inside.Used()
		n.Kill()
		if n.Start(); n.Inside.Used() != used {
			t.Errorf("%d bytes were counted before a restart, and %d after", used, n.Inside.Used())
		}
		must(t, n.Inside.Drop(t.Context(), n.DeadLetters()[0].ID))
		if _, more := postUntilRefused(t, n, "bad", 100_000, settle); more != 1 {
			t.Errorf("dropping one dead letter made room for %d", more)
		}
	})
}

func TestWorkFromElsewhereKeepsToItsBrokersRoom(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"events", "replies", "replies to a hung subscriber", "another Broker"} {
		for _, size := range []int{50_000, 100_000} {
			t.Run(fmt.Sprint(way, "/", size), func(t *testing.T) {
				t.Parallel()
				rig.FakeClock(t, func(t *testing.T) {
					bad, good := rig.Subscribe(t, refuse), rig.Subscribe(t, nil)
					if strings.Contains(way, "hung") {
						bad = rig.Subscribe(t, hang)
					}
					first := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { rig.Reply(w, "two", rig.Payload(2, size)) })
					manifests := rig.Broker() + rig.Trigger("first", "one", first.URL, "node: a") + rig.Trigger("t", "two", bad.URL, "node: b")
					switch way {
					case "events":
						manifests = rig.Broker() + rig.Trigger("t", "", bad.URL, "node: b")
					case "another Broker":
						manifests = rig.Broker() + strings.Replace(rig.Trigger("on", "", "next", "node: b"), `uri: "next"`, "ref: {apiVersion: eventing.knative.dev/v1, kind: Broker, name: next}", 1) +
							strings.ReplaceAll(rig.Broker()+rig.Trigger("t", "", bad.URL, "node: b"), ": default\n", ": next\n")
					}
					c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true, Manifests: inNamespace("bad", manifests) +
						inNamespace("good", rig.Broker()+rig.Trigger("t", "", good.URL, "node: b"))})
					a, b := c.Node("a"), c.Node("b")
					b.Disk.SetCapacity(4_000_000)
					a.Flags = []string{"--store-limit=16MB"}
					startAll(c)
					for range 6_000_000 / size {
						if answer := postTo(t, a, "bad", "one", size); answer.Status != http.StatusAccepted {
							t.Fatalf("%d %s", answer.Status, answer.Body)
						}
						rig.Sleep(100 * time.Millisecond)
					}
					a.AwaitLog("store is full")
					wantServed(t, a, good)
					wantServed(t, b, good)
				})
			})
		}
	}
}

func TestHungSubscribersLeaveOthersTheirCalls(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		hung, failing, good := rig.Subscribe(t, hang), rig.Subscribe(t, refuse), rig.Subscribe(t, nil)
		manifests := rig.Broker() + rig.Trigger("good", "good", good.URL) +
			rig.Trigger("sunk", "sunk", failing.URL, fmt.Sprintf("delivery: {deadLetterSink: {uri: %q}}", hung.URL))
		for i := range 20 {
			manifests += rig.Trigger(fmt.Sprint("hung-", i), fmt.Sprint("hung-", i), hung.URL)
		}
		n := rig.Single(t, rig.Options{Manifests: manifests})
		// One after another, each takes all that it can before the next has asked.
		for i := range 21 {
			eventType := fmt.Sprint("hung-", i)
			if i == 20 {
				eventType = "sunk"
			}
			wantAccepted(t, postBatch(t, n, eventsOf(eventType, 0, 70, "")))
			rig.Sleep(time.Second)
		}
		if calls := len(hung.Calls()); calls > 384 {
			t.Errorf("%d calls are under way", calls)
		}
		wantAccepted(t, postBatch(t, n, eventsOf("good", 0, 200, "")))
		good.Await(200)
		rig.Sleep(10 * time.Second)
		wantText(t, n.Log(), "a call has no answer yet", "trigger=default/hung-19 to=subscriber", `to="dead-letter sink"`, "calls wait for their share")
		wantText(t, n.AwaitNotes(activity.Waiting, 1)[0].Detail, "the subscriber has not answered for 10s")
	})
}

// eventsOf returns structured events whose ids count from first.
func eventsOf(eventType string, first, count int, data string) (events []string) {
	for id := first; id < first+count; id++ {
		events = append(events, fmt.Sprintf(`{"specversion":"1.0","source":"test","type":%q,"id":"%d","datacontenttype":"text/plain","data":"%d%s"}`, eventType, id, id, data))
	}
	return events
}

func postBatch(t *testing.T, n *rig.Node, events []string) rig.Answer {
	return rig.Do(t, http.MethodPost, n.Ingress(), http.Header{"Content-Type": {"application/cloudevents-batch+json"}}, []byte("["+strings.Join(events, ",")+"]"))
}

func wantAccepted(t *testing.T, answer rig.Answer) {
	t.Helper()
	if answer.Status != http.StatusAccepted {
		t.Fatalf("got %d %s", answer.Status, answer.Body)
	}
}

func TestAnEventIsStoredOnceForAllItsTriggers(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const triggers, events = 12, 5
		held, data := newGate(), strings.Repeat("x", 60_000)
		first, second := rig.Subscribe(t, held.before(refuse)), rig.Subscribe(t, nil)
		manifestsFor := func(url string) (manifests string) {
			for i := range triggers {
				manifests += rig.Trigger(fmt.Sprint("t", i), "", fmt.Sprint(url, "/", i))
			}
			return rig.Broker() + manifests
		}
		c := rig.Start(t, rig.Options{Manifests: manifestsFor(first.URL)})
		n := c.Nodes[0]
		wantStoredOnce := func(when string) {
			t.Helper()
			if stored := n.Disk.Used(); stored > events*80_000 || len(n.Disk.Contents().States) > 0 {
				t.Errorf("%s the store has %d bytes for %d of data", when, stored, events*len(data))
			}
		}
		wantAccepted(t, postBatch(t, n, eventsOf("one", 0, events, data)))
		wantStoredOnce("while they wait")
		n.Kill()
		n.Start()
		held.open()
		n.AwaitNotes(activity.DeadLettered, triggers*events)
		wantStoredOnce("as dead letters")

		n.Kill()
		n.Start()
		c.Reload(manifestsFor(second.URL))
		for _, letter := range n.DeadLetters() {
			must(t, n.Inside.Replay(t.Context(), letter.ID))
		}
		arrived := map[string]bool{}
		for _, call := range second.Await(triggers * events) {
			arrived[call.Path+" "+call.Attribute("id")] = string(call.Body) == call.Attribute("id")+data
			if !arrived[call.Path+" "+call.Attribute("id")] {
				t.Fatalf("event %s came with %d other bytes", call.Attribute("id"), len(call.Body))
			}
		}
		if rig.Sleep(time.Second); len(arrived) != triggers*events || n.Inside.Used() != 0 || len(n.Disk.Contents().Tables["events"]) > 0 {
			t.Errorf("%d deliveries arrived, and %d bytes are left", len(arrived), n.Inside.Used())
		}
	})
}

func TestSmallPartsOfJoinsAreNoStatesAndKeepToTheLimit(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const joins, limit = 150, 200_000
		function := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			if parts, err := call.Group(); err != nil || !bytes.Equal(parts["left"].Data, rig.Payload(1, 100)) || !bytes.Equal(parts["right"].Data, rig.Payload(2, 100)) {
				t.Errorf("the parts are %v: %v", parts, err)
			}
		})
		n := rig.Single(t, rig.Options{Flags: []string{"--store-limit=200kB"}, Manifests: rig.Broker() + rig.Trigger("both", "", function.URL, "join: left,right")})
		for number := range joins {
			n.Send("left", rig.Payload(1, 100), fmt.Sprint("workflowid=", number))
			n.Send("right", rig.Payload(2, 100), fmt.Sprint("workflowid=", number))
			rig.Sleep(10 * time.Millisecond)
			if stored := n.Disk.Used(); stored > limit || len(n.Disk.Contents().States) > 0 {
				t.Fatalf("after %d joins the store has %d bytes, and %d states", number, stored, len(n.Disk.Contents().States))
			}
		}
		if parts, err := function.Await(joins)[joins-1].Group(); err != nil || !bytes.Equal(parts["left"].Data, rig.Payload(1, 100)) {
			t.Errorf("a read in the grace time got %v: %v", parts, err)
		}
	})
}

func TestALargeBatchIsTakenWholeOrNotAtAllWhereverTheNodeIsKilled(t *testing.T) {
	t.Parallel()
	for _, commits := range []int64{0, 2} {
		rig.FakeClock(t, func(t *testing.T) {
			const triggers, events = 50, 110
			function, manifests := rig.Subscribe(t, hang), rig.Broker("concurrency: 1", "dedupe: 1h")
			for i := range triggers {
				manifests += rig.Trigger(fmt.Sprint("t", i), "", function.URL)
			}
			n := rig.Single(t, rig.Options{Manifests: manifests})
			var made atomic.Int64
			n.Disk.SetCommitHook(func(_ []queue.Op, apply func() error) error {
				if made.Add(1) > commits {
					return errors.New("no answer")
				}
				return apply()
			})
			if answer := postBatch(t, n, eventsOf("one", 0, events, "")); answer.Status != http.StatusServiceUnavailable {
				t.Fatalf("got %d", answer.Status)
			}
			n.Kill()
			n.Disk.SetCommitHook(nil)
			n.Start()
			wantBacklog := func(want int) {
				t.Helper()
				backlog, err := n.Inside.Backlog(t.Context())
				if err != nil || backlog["default/t0"] != want || backlog["default/t49"] != want {
					t.Errorf("after %d commits the backlog is %v, want %d each: %v", commits, backlog, want, err)
				}
			}
			wantBacklog(events * int(min(commits, 1)))
			wantAccepted(t, postBatch(t, n, eventsOf("one", 0, events, "")))
			wantBacklog(events)
		})
	}
}
