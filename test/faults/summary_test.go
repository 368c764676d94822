package faults

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

// counted is the function of the events that tell of an update to a summary.
func (l *ledger) counted(_ http.ResponseWriter, call rig.Call) {
	number, _ := strconv.Atoi(call.Attribute("workflowid"))
	l.arrive(number)
}

// summaryReader reads named states through a Trigger that needs them.
type summaryReader struct {
	url      string
	contents chan []byte
}

func newSummaryReader(t *testing.T) summaryReader {
	contents := make(chan []byte, 100)
	return summaryReader{contents: contents, url: rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		if parts, err := call.Group(); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		} else {
			contents <- parts["summary/"+call.Attribute("subject")].Data
		}
	}).URL}
}

func (r summaryReader) trigger(node string) string {
	return rig.Trigger("read", "read", r.url, "needs: summary/{subject}", "node: "+node, patient)
}

// wantEachOnce checks that the summaries of the subjects together list each number below total once.
func (r summaryReader) wantEachOnce(t *testing.T, n *rig.Node, subjects, total int) {
	t.Helper()
	times := make([]int, total)
	for subject := range subjects {
		n.Send("read", nil, fmt.Sprint("subject=", subject))
		for id := range strings.FieldsSeq(string(<-r.contents)) {
			number, err := strconv.Atoi(id)
			must(t, err)
			times[number]++
		}
	}
	if number := slices.IndexFunc(times, func(count int) bool { return count != 1 }); number >= 0 {
		t.Errorf("the update of workflow %d was applied %d times", number, times[number])
	}
}

func TestConcurrentUpdatesOfOneSummaryAreEachAppliedOnce(t *testing.T) {
	t.Parallel()
	const workflows = 50
	for name, victim := range map[string]string{"no kill": "", "the function's node is killed": "edge", "the home is killed": "home"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				l, reader, together := newLedger(t, each(10)), newSummaryReader(t), newGate()
				var calls atomic.Int64
				add := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
					parts, err := call.Group()
					if err != nil {
						http.Error(w, err.Error(), http.StatusInternalServerError)
						return
					}
					// All start from the same version, so all but one conflict.
					if calls.Add(1) == workflows {
						together.open()
					}
					together.before(func(w http.ResponseWriter, call rig.Call) {
						summary := parts["summary/0"]
						rig.Reply(w, "added", fmt.Appendln(summary.Data, call.Attribute("workflowid")),
							"statename=summary/0", "stateparent="+cmp.Or(summary.Key, "none"))
					})(w, call)
				}).URL
				c := rig.Start(t, rig.Options{Nodes: []string{"edge", "home"}, Manifests: rig.Broker("grace: 0s", "states: summary=home") +
					rig.Trigger("add", "one", add, "node: edge", "needs: summary/0", patient) + reader.trigger("home") +
					rig.Trigger("count", "added", rig.Subscribe(t, l.counted).URL, "node: edge", patient)})
				// Without a delay all would be over before the first kill.
				c.Node("home").SetLinks(memnet.Condition{Delay: 7 * time.Millisecond})
				l.load("one", workflows, workflows, c.Node("edge"))
				for done := 5; victim != "" && done < workflows; done += 10 {
					l.awaitArrived(done)
					if _, arrived := l.counts(); done == 5 && arrived == workflows {
						t.Fatal("nothing was under way at the first kill")
					}
					c.Node(victim).Kill()
					c.Node(victim).Start()
				}
				l.awaitArrived(workflows)
				reader.wantEachOnce(t, c.Node("home"), 1, workflows)
				awaitStored(t, c.Node("home"), 1)
			})
		})
	}
}
