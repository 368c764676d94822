package node

import (
	"testing"
)

func TestOnlyWorkThatNoNodeWillDoIsStranded(t *testing.T) {
	got := stranded([]Tenant{
		{Name: "running", Running: true, Entries: 1},
		{Name: "listed", Entries: 1},
		{Name: "empty", Rows: map[string]int64{"joins": 0}},
		{Name: "waiting", Entries: 1},
		{Name: "joining", Rows: map[string]int64{"joins": 1}},
	}, []string{"listed"})
	if len(got) != 2 || got[0].Name != "waiting" || got[1].Name != "joining" {
		t.Errorf("got %+v", got)
	}
}
