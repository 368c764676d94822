package placement

import (
	"math"
	"testing"
	"time"
)

func TestDelayCountsTowardTheHandoff(t *testing.T) {
	const ms = time.Millisecond
	s := identify(t, Topology{
		Nodes: []Node{{Name: "a"}, {Name: "near"}, {Name: "far"}},
		Links: []Link{{From: "a", To: "near", Latency: 10 * ms}, {From: "a", To: "far", Latency: 100 * ms}},
	}, time.Unix(0, 0))
	function := Function{Inputs: []Input{{Node: "a"}}, Candidates: []string{"near", "far"}}
	for _, c := range []struct {
		near, far time.Duration
		node      string
		handoff   time.Duration
	}{
		{0, 0, "near", 10 * ms},
		{50 * ms, 0, "near", 60 * ms},
		{200 * ms, 0, "far", 100 * ms},
		{math.MaxInt64, 0, "far", 100 * ms},
		{0, -95 * ms, "far", 5 * ms},
		{0, -time.Hour, "far", 0},
	} {
		v, ok := s.Schedule(function, map[string]Status{"near": {Delay: c.near}, "far": {Delay: c.far}})
		if !ok || v.Node != c.node || v.Handoff != c.handoff || !v.Run.Start.Equal(s.Time().Add(c.handoff)) {
			t.Errorf("%+v: got %+v", c, v)
		}
	}
	function.SLO, function.Candidates = 50*ms, []string{"near"}
	for _, v := range s.Explain(function, map[string]Status{"near": {Delay: time.Second}}) {
		if v.Refusal == "" {
			t.Errorf("%s meets the SLO with a handoff of %v", v.Node, v.Handoff)
		}
	}
}
