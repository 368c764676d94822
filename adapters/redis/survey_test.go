package redis

import (
	"reflect"
	"testing"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func TestSurvey(t *testing.T) {
	t.Parallel()
	masters, _ := redistest.StartCluster(t, false)
	for name, url := range map[string]string{
		"one server": redistest.Start(t).URL() + "/2",
		"cluster":    "redis+cluster://" + redistest.Addrs(masters),
	} {
		url += patient
		storetest.WriteSampleStates(t, openGlobal(t, url))
		var want []Tenant
		// These names fall to more than one master.
		for i, node := range []string{"a", "b", "c", "d:1", "e {}"} {
			store := openNode(t, url, node)
			if storetest.WriteSample(t, store); i%2 == 0 {
				storetest.Check(t, store)
			}
			want = append(want, Tenant{Name: node, Running: i%2 == 0, Entries: 2, Rows: map[string]int64{"names": 2, "absent": 0}})
		}
		if got, err := Survey(t.Context(), url, "names", "absent"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s has %+v (error %v), want %+v", name, got, err, want)
		}
	}
}

func TestSurveyIsUnsureWithoutChannels(t *testing.T) {
	server := redistest.Start(t, "--user", "default", "on", "nopass", "~*", "resetchannels", "+@all")
	storetest.Check(t, openNode(t, server.URL(), "a"))
	if got, err := Survey(t.Context(), server.URL()); err != nil || len(got) != 1 || !got[0].Unsure {
		t.Errorf("got %+v, %v", got, err)
	}
}
