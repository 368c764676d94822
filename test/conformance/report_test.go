package conformance

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// logged reports whether a line of the node's log is about a Trigger and has the text.
func (s *scene) logged(trigger, text string) bool {
	for line := range strings.Lines(s.node.Log()) {
		if strings.Contains(line, text) && slices.Contains(strings.Fields(line), "trigger="+s.namespace+"/"+trigger) {
			return true
		}
	}
	return false
}

func (s *scene) awaitLog(trigger, text string) {
	s.Helper()
	testenv.Eventually(s, func() error {
		if !s.logged(trigger, text) {
			return fmt.Errorf("the node has not logged %q for %s", text, trigger)
		}
		return nil
	})
}

type deadLetter struct {
	ID, Trigger, Event, Reason string
	Attempts, Status, Size     int
	At, Until                  time.Time
}

// awaitDeadLetters waits until a node keeps exactly so many dead letters of a Trigger.
func awaitDeadLetters(tb testing.TB, node *rig.Node, trigger string, count int) []deadLetter {
	tb.Helper()
	var letters []deadLetter
	testenv.Eventually(tb, func() error {
		answer := rig.Do(tb, http.MethodGet, node.AdminURL+"/_api/v1/dead-letters", nil, nil)
		var page struct{ DeadLetters []deadLetter }
		if err := json.Unmarshal(answer.Body, &page); err != nil {
			tb.Fatalf("listing dead letters: %d %.200s: %v", answer.Status, answer.Body, err)
		}
		if letters = slices.DeleteFunc(page.DeadLetters, func(l deadLetter) bool { return l.Trigger != trigger }); len(letters) != count {
			return fmt.Errorf("%s has the dead letters %+v, want %d", trigger, letters, count)
		}
		return nil
	})
	return letters
}

func (s *scene) deadLetter(trigger string) deadLetter {
	s.Helper()
	return awaitDeadLetters(s, s.node, s.namespace+"/"+trigger, 1)[0]
}
