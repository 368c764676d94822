package redis

import (
	"fmt"
	"slices"
	"testing"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func survey(t *testing.T, url string) (nodes []string, sure bool) {
	t.Helper()
	sure, err := openNode(t, url, "surveyor").(*backend).Survey(t.Context(), []string{"names", "absent"},
		func(node string, running bool, entries int64, rows map[string]int64) {
			nodes = append(nodes, fmt.Sprintln(node, running, entries, rows))
		})
	must(t, err)
	return nodes, sure
}

func TestSurvey(t *testing.T) {
	t.Parallel()
	masters, _ := redistest.StartCluster(t, false)
	for name, url := range map[string]string{
		"one server": redistest.Start(t).URL() + "/2",
		"cluster":    "redis+cluster://" + redistest.Addrs(masters),
	} {
		url += patient
		storetest.WriteSampleStates(t, openGlobal(t, url))
		var want []string
		// These names fall to more than one master.
		for i, node := range []string{"a", "b", "c", "d:1", "e {}"} {
			store := openNode(t, url, node)
			if storetest.WriteSample(t, store); i%2 == 0 {
				storetest.Check(t, store)
			}
			want = append(want, fmt.Sprintln(node, i%2 == 0, "2 map[absent:0 names:2]"))
		}
		if got, sure := survey(t, url); !sure || !slices.Equal(got, want) {
			t.Errorf("%s has %q (sure: %t), want %q", name, got, sure, want)
		}
	}
}

func TestSurveyIsUnsureWithoutChannels(t *testing.T) {
	server := redistest.Start(t, "--user", "default", "on", "nopass", "~*", "resetchannels", "+@all")
	storetest.Check(t, openNode(t, server.URL(), "a"))
	if got, sure := survey(t, server.URL()); sure || len(got) != 1 {
		t.Errorf("got %q (sure: %t)", got, sure)
	}
}
