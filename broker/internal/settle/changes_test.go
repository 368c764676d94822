package settle

import (
	"slices"
	"strconv"
	"testing"
)

func TestAKeeperHearsOfEachChangeUntilItConfirms(t *testing.T) {
	var c Changes
	poll := func(heard Cursor, want ...string) Cursor {
		t.Helper()
		list, _ := c.Answer(t.Context(), "keeper", heard)
		if !slices.Equal(list.Subjects, want) {
			t.Fatalf("heard of %q, want %q", list.Subjects, want)
		}
		return list.Cursor
	}
	answer := func(from string, meanwhile func(), subject string) {
		a := c.Begin(from)
		defer a.End()
		meanwhile()
		a.Watch(subject, "cause of "+subject)
	}
	start := poll(Cursor{})
	answer("keeper", func() {}, "waits")
	answer("keeper", func() {}, "ends")
	answer("keeper", func() { c.Changed("cause of races") }, "races")
	answer("a node that never polls", func() {}, "other")
	c.Changed("cause of ends")
	c.Changed("cause of other")
	c.Changed("cause of nothing that was asked")

	poll(start, "races", "ends")
	// That answer was lost.
	heard := poll(start, "races", "ends")
	c.Changed("cause of ends")
	heard = poll(heard)
	c.ChangedAll("cause of w")
	if heard = poll(poll(heard, "waits")); heard.Epoch != start.Epoch || len(c.watches) > 0 {
		t.Errorf("the epoch went from %v to %v, and %d watches are left", start, heard, len(c.watches))
	}
	if c.Reset(); poll(heard).Epoch == start.Epoch {
		t.Error("the keeper cannot tell that its watches are lost")
	}
}

func TestChangesThatNobodyFetchesDoNotPileUp(t *testing.T) {
	var c Changes
	start, _ := c.Answer(t.Context(), "keeper", Cursor{})
	for i := range maxChanged + 1 {
		a := c.Begin("keeper")
		a.Watch(strconv.Itoa(i), "cause")
		a.End()
		c.Changed("cause")
	}
	if list, _ := c.Answer(t.Context(), "keeper", start.Cursor); list.Epoch == start.Epoch || len(list.Subjects) > 0 {
		t.Errorf("the epoch is still %v, or there are %d subjects", list.Epoch, len(list.Subjects))
	}
}
