package simulation

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/state"
)

// Where names are replicated, a few senders compete to update one name on a condition, through
// any node. Whatever is lost or moves, their answers must fit one order of versions.

const register, swappers = "green", 3

// swap publishes the version next if the latest is parent. A version is named by the workflow id in its key.
type swap struct{ parent, next string }

// history is a round's swaps. The output of each is the latest version after it. The run's lock guards it.
type history struct {
	start      string
	operations []porcupine.Operation
	// broken is set once lost stores have taken every copy of a version.
	broken bool
}

func registerModel(start string) porcupine.Model {
	return porcupine.Model{
		Init: func() any { return start },
		Step: func(latest, input, output any) (bool, any) {
			if s := input.(swap); output == s.next {
				return latest == s.parent, s.next
			} else if output == s.parent {
				return false, latest
			}
			return latest == output, output
		},
	}
}

func versionOf(key string) string {
	if parsed, err := state.ParseKey(key); err == nil {
		return parsed.Workflow
	}
	return key
}

var latestInConflict = regexp.MustCompile(`the latest version of "` + register + `" is (\S+), not`)

// swap sends one event until it gets a clear answer, and returns the key of the version that it lost to, if any.
func (r *run) swap(parentKey string) (lostTo string, answered bool) {
	s, began := swap{versionOf(parentKey), "swap-" + strconv.Itoa(r.draw(1<<62))}, r.tick()
	attributes := map[string]string{"type": "swap", "id": s.next, "workflowid": s.next, state.AttrName: register, state.AttrParent: parentKey}
	for deadline := time.Now().Add(roundLength + finishWithin); time.Now().Before(deadline) && r.sleep(100*time.Millisecond); {
		status, reason := r.ask(nodeNames[r.draw(len(nodeNames))], attributes, []byte(s.next))
		latest := s.next
		if conflict := latestInConflict.FindStringSubmatch(reason); status == http.StatusConflict && conflict != nil {
			lostTo, latest = conflict[1], versionOf(conflict[1])
		} else if status != http.StatusAccepted {
			r.counts.add(swapsResent, 1)
			r.sleep(400 * time.Millisecond)
			continue
		}
		ended := r.tick()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.history.operations = append(r.history.operations, porcupine.Operation{Input: s, Call: began, Output: latest, Return: ended})
		return lostTo, true
	}
	r.fail(nil, "never accepted: %+v", s)
	return "", false
}

// tick orders the starts and ends of swaps, of which several can share one time on the fake clock.
func (r *run) tick() int64 { return r.ticks.Add(1) }

// startSwaps runs the senders for a round, and returns a function that waits for them and checks what they saw.
func (r *run) startSwaps() (check func()) {
	if !r.plan.layout.replicatedNames {
		return func() {}
	}
	var senders sync.WaitGroup
	for range swappers {
		senders.Go(func() {
			for known := sdk.NoParent; time.Since(r.roundBegan) < roundLength && r.sleep(time.Duration(r.draw(600))*time.Millisecond); {
				if lostTo, answered := r.swap(known); !answered {
					return
				} else if lostTo != "" {
					known = lostTo
				}
			}
		})
	}
	return func() {
		senders.Wait()
		// No version has this key, so the answer tells the latest.
		last, _ := r.swap("never:a:0")
		r.mu.Lock()
		defer r.mu.Unlock()
		if h := r.history; !h.broken && !porcupine.CheckOperations(registerModel(h.start), h.operations) {
			r.failLocked(nil, "the versions of %s have no one order, from %s on:%s", register, h.start, h)
		} else if !h.broken {
			r.counts.add(swapsChecked, len(h.operations))
		}
		r.history = history{start: versionOf(last)}
	}
}

func (h history) String() (text string) {
	for _, op := range h.operations {
		text += fmt.Sprintf("\n  %d to %d: %+v gave %s", op.Call, op.Return, op.Input, op.Output)
	}
	return text
}
