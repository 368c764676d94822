package lane

import (
	"fmt"
	"testing"
	"testing/synctest"

	"databelt.dev/databelt/internal/peering"
)

// budgetOf returns a Budget with some lanes. The last calls a server of its own.
func budgetOf(limit, lanes int) (*Budget, []*account) {
	callers, accounts := map[string]Caller{}, make([]*account, lanes)
	for i := range accounts {
		accounts[i] = &account{name: fmt.Sprint(i), wake: func() {}}
		callers[accounts[i].name] = Caller{Origin: fmt.Sprint(i == lanes-1)}
	}
	b := new(Budget)
	b.Set(limit, callers)
	return b, accounts
}

func takeAll(b *Budget, a *account) (places int) {
	for b.take(a) {
		places++
	}
	return places
}

func TestCallsThatNeverEndLeaveTheLastLaneItsPlaces(t *testing.T) {
	for _, c := range []struct{ limit, lanes, least int }{{128, 1, 128}, {128, 2, 32}, {128, 21, 3}, {128, 64, 1}, {128, 1000, 1}, {8, 21, 1}} {
		b, accounts := budgetOf(c.limit, c.lanes)
		var last int
		for _, a := range accounts {
			last = takeAll(b, a)
		}
		if calls, _ := b.Calls(); last < c.least || calls > c.limit {
			t.Errorf("%+v: the last lane got %d places, and all %d", c, last, calls)
		}
	}
}

func TestAFreePlaceGoesToTheHighestClassAndThenToTheFewest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, accounts := budgetOf(4, 9)
		b.callers["5"] = Caller{Origin: "false", Class: peering.Urgent}
		for _, a := range accounts[:6] {
			b.take(a)
		}
		takeAll(b, accounts[0])
		for _, step := range [][2]int{{1, 5}, {2, 3}, {5, 4}} {
			b.add(accounts[step[0]], -1)
			if next := accounts[step[1]]; next.grants != 1 || !b.take(next) {
				t.Fatalf("lane %d did not get the place of lane %d", step[1], step[0])
			}
		}
	})
}
