package faults

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/test/internal/rig"
)

func wantCalls(t *testing.T, function *rig.Subscriber, want int) {
	t.Helper()
	if rig.Sleep(10 * time.Second); len(function.Calls()) != want {
		t.Fatalf("%d calls, want %d", len(function.Calls()), want)
	}
}

func TestRepeatsAreRoutedOnceWithinTheDedupeTime(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"small": 100, "large": megabyte} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				function := rig.Subscribe(t, nil)
				n := rig.Single(t, rig.Options{Manifests: rig.Broker("dedupe: 10m", "grace: 0s") + rig.Trigger("t", "", function.URL)})
				n.Disk.SetCommitHook(func(_ []queue.Op, apply func() error) error {
					time.Sleep(time.Millisecond)
					return apply()
				})
				post := func(attributes ...string) string {
					answer := n.Post("one", rig.Payload(1, size), attributes...)
					if answer.Status != http.StatusAccepted {
						t.Errorf("got %d %s", answer.Status, answer.Body)
					}
					return answer.Header.Get(dataplane.WorkflowHeader)
				}
				var senders sync.WaitGroup
				workflows := make([]string, 8)
				for i := range workflows {
					senders.Go(func() { workflows[i] = post("id=1") })
				}
				senders.Wait()
				wantCalls(t, function, 1)
				n.Kill()
				n.Start()
				if all := slices.Compact(append(workflows, post("id=1"))); len(all) != 1 || all[0] != function.Calls()[0].Attribute("workflowid") {
					t.Errorf("the answers name the workflows %q", all)
				}
				post("id=1", "source=another")
				wantCalls(t, function, 2)

				rig.Sleep(10 * time.Minute)
				if used := n.Inside.Used(); used != 0 {
					t.Errorf("%d bytes are left after the time", used)
				}
				post("id=1")
				wantCalls(t, function, 3)
			})
		})
	}
}

func TestABatchLosesOnlyItsRepeats(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("dedupe: 1h") + rig.Trigger("t", "", function.URL)})
		if answer := postBatch(t, n, append(eventsOf("one", 0, 3, ""), `{"specversion":"1.0","source":"test","type":"one","id":"9","statename":"unlisted"}`)); answer.Status != http.StatusBadRequest {
			t.Fatalf("an invalid batch got %d", answer.Status)
		}
		wantAccepted(t, postBatch(t, n, append(eventsOf("one", 0, 3, ""), eventsOf("one", 1, 1, "")...)))
		wantCalls(t, function, 3)
		wantAccepted(t, postBatch(t, n, eventsOf("one", 2, 3, "")))
		wantCalls(t, function, 5)
	})
}

func TestARepeatNeedsNoRoomAndWaitsForNoStalledUpload(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, hang)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("dedupe: 1h", "quota: 1MB") + rig.Trigger("t", "", function.URL)})
		body, rest := io.Pipe()
		var stalled sync.WaitGroup
		stalled.Go(func() {
			if answer, err := rig.Try(http.MethodPost, n.Ingress(), rig.Event("one", "id=1"), body); err != nil || answer.Status != http.StatusAccepted {
				t.Errorf("the first upload got %d: %v", answer.Status, err)
			}
		})
		_, err := rest.Write(make([]byte, 100_000))
		must(t, err)
		rig.Sleep(time.Second)
		n.Send("one", make([]byte, 100_000), "id=1")
		must(t, rest.Close())
		stalled.Wait()
		wantCalls(t, function, 1)

		_, accepted := postUntilRefused(t, n, "default", 100_000, settle)
		n.Send("one", make([]byte, 100_000), "id=1")
		wantCalls(t, function, 1+accepted)
	})
}

func TestAResendAfterACommitInDoubtMakesOneCall(t *testing.T) {
	t.Parallel()
	for _, outcome := range []string{"made", "not made", "made before the next"} {
		t.Run(outcome, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				function := rig.Subscribe(t, nil)
				n := rig.Single(t, rig.Options{Manifests: rig.Broker("dedupe: 1h") + rig.Trigger("t", "", function.URL)})
				rig.Sleep(time.Second)
				var (
					failed atomic.Bool
					late   func() error
				)
				n.Disk.SetCommitHook(func(_ []queue.Op, apply func() error) (err error) {
					switch {
					case failed.Swap(true):
						if late != nil {
							err, late = late(), nil
						}
						return errors.Join(err, apply())
					case outcome == "made":
						err = apply()
					case outcome != "not made":
						late = apply
					}
					return errors.Join(err, errors.New("no answer"))
				})
				if answer := n.Post("one", []byte("data"), "id=1"); answer.Status != http.StatusServiceUnavailable {
					t.Fatalf("a commit in doubt got %d", answer.Status)
				}
				rig.Sleep(time.Second)
				n.Send("one", []byte("data"), "id=1")
				wantCalls(t, function, 1)
			})
		})
	}
}

func TestAResendGetsIts202OnlyOnceTheFirstHasAReplica(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, hang)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker("dedupe: 1h", "durability: replicated") + rig.Trigger("t", "", function.URL, "node: a")})
		a, b := c.Node("a"), c.Node("b")
		b.Disk.SetCommitHook(func([]queue.Op, func() error) error { return errors.New("broken") })
		for range 2 {
			wantText(t, string(a.Post("one", []byte("data"), "id=1").Body), "the event has no replica")
		}
		b.Disk.SetCommitHook(nil)
		a.Send("one", []byte("data"), "id=1")
		if replicas := len(b.Disk.Contents().Tables["replicas"]); replicas != 1 {
			t.Errorf("%d replicas at the 202", replicas)
		}
		wantCalls(t, function, 1)
	})
}
