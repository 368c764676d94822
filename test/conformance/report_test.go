package conformance

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/dataplane"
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

// awaitDeadLetters waits until a node keeps exactly so many dead letters of a Trigger.
func awaitDeadLetters(tb testing.TB, node *rig.Node, trigger string, count int) []dataplane.DeadLetter {
	tb.Helper()
	var letters []dataplane.DeadLetter
	testenv.Eventually(tb, func() error {
		if letters = slices.DeleteFunc(node.DeadLetters(), func(l dataplane.DeadLetter) bool { return l.Trigger != trigger }); len(letters) != count {
			return fmt.Errorf("%s has the dead letters %+v, want %d", trigger, letters, count)
		}
		return nil
	})
	return letters
}

func (s *scene) deadLetter(trigger string) dataplane.DeadLetter {
	s.Helper()
	return awaitDeadLetters(s, s.node, s.namespace+"/"+trigger, 1)[0]
}
