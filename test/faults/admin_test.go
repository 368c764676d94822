package faults

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func askAdmin(t *testing.T, n *rig.Node, path string) (body []byte) {
	t.Helper()
	testenv.Eventually(t, func() error {
		answer, err := rig.Try(http.MethodGet, n.AdminURL+path, nil, nil)
		if body = answer.Body; err == nil && answer.Status != http.StatusOK {
			err = fmt.Errorf("%s of node %s answers %d %s", path, n.Name, answer.Status, body)
		}
		return err
	})
	return body
}

func awaitDeadLetters(t *testing.T, n *rig.Node, count int) (letters []dataplane.DeadLetter) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if letters = n.DeadLetters(); len(letters) != count {
			return fmt.Errorf("node %s has %d dead letters, want %d", n.Name, len(letters), count)
		}
		return nil
	})
	return letters
}

func heldStates(t *testing.T, n *rig.Node) []dataplane.State {
	t.Helper()
	if n.Inside != nil {
		states, err := n.Inside.States(t.Context(), "", 1000)
		must(t, err)
		return states
	}
	var page struct{ States []dataplane.State }
	must(t, json.Unmarshal(askAdmin(t, n, "/_api/v1/states"), &page))
	return page.States
}

// goroutines leaves out the two of each connection to a peer. A session has more of those the longer it finds its link.
func goroutines(t *testing.T, n *rig.Node) int {
	t.Helper()
	match := regexp.MustCompile(`(?m)^go_goroutines (\d+)$`).FindSubmatch(askAdmin(t, n, "/metrics"))
	if match == nil {
		t.Fatal("/metrics has no go_goroutines")
	}
	count, err := strconv.Atoi(string(match[1]))
	must(t, err)
	var view adminapi.Links
	must(t, json.Unmarshal(askAdmin(t, n, adminapi.LinksPath), &view))
	for _, link := range view.Links {
		if link.Node == n.Name {
			count -= 2 * link.Connections
		}
	}
	return count
}

// awaitGrace waits until so many states are kept for their grace time.
func awaitGrace(t *testing.T, n *rig.Node, count int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		states := slices.DeleteFunc(heldStates(t, n), func(s dataplane.State) bool { return !waitsFor(s, "grace time") })
		if len(states) != count {
			return fmt.Errorf("%d states are in their grace time, want %d", len(states), count)
		}
		return nil
	})
}

func waitsFor(s dataplane.State, prefix string) bool {
	return slices.ContainsFunc(s.WaitingFor, func(reason string) bool { return strings.HasPrefix(reason, prefix) })
}
