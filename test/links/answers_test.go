package links

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

// loseAnswer takes the link down between the receiver's commit of a call and its answer.
func (w network) loseAnswer(l link, outage memnet.Condition) {
	var once sync.Once
	way := w.way(l.from, l.to)
	w.Node(l.to).Disk.SetCommitHook(func(ops []queue.Op, apply func() error) error {
		if slices.ContainsFunc(ops, func(op queue.Op) bool { return op.Verb == queue.Append && strings.HasPrefix(op.In, "call:") }) {
			defer once.Do(func() { way.Set(outage) })
		}
		return apply()
	})
}

// callWithLostAnswer returns once the function has been called, and the sender does not know it.
func callWithLostAnswer(t *testing.T, w network, s *sink, l link, outage memnet.Condition, size int) {
	t.Helper()
	w.loseAnswer(l, outage)
	s.timeOf(w.Node(l.from), "order", size)
	rig.Sleep(time.Second)
	if len(w.Node(l.from).Contents().Entries) == 0 {
		t.Fatal("the sender has let go of the event, so no answer was lost")
	}
}

func wantOneCall(t *testing.T, w network, s *sink) {
	t.Helper()
	w.awaitEmpty()
	if calls := len(s.all()); calls != 1 {
		t.Errorf("%d calls, want one", calls)
	}
}

func TestALostAnswerMakesOneCall(t *testing.T) {
	type loss struct {
		outage   memnet.Condition
		size     int
		restarts []string
		lasts    time.Duration
	}
	eachCase(t, map[string]loss{
		"small, reset":          {cut, 100, nil, time.Second},
		"small, silence":        {blackHole, 100, nil, time.Minute},
		"large, reset":          {cut, mB, nil, time.Minute},
		"large, silence":        {blackHole, mB, nil, time.Second},
		"the sender restarts":   {cut, 100, []string{"a"}, time.Minute},
		"the receiver restarts": {cut, 100, []string{"b"}, time.Minute},
		"both restart":          {blackHole, mB, []string{"a", "b"}, time.Minute},
		"an hour's outage":      {cut, 100, nil, time.Hour},
	}, func(t *testing.T, c loss) {
		s, l := newSink(t), between("a", "b", 20*mbps)
		w := start(t, rig.Broker("grace: 0s")+s.trigger("order", "b"), l)
		callWithLostAnswer(t, w, s, l, c.outage, c.size)
		for _, name := range c.restarts {
			w.Node(name).Kill()
			w.Node(name).Start()
		}
		rig.Sleep(c.lasts)
		w.open(l)
		wantOneCall(t, w, s)
	})
}

func TestALostAnswerMakesOneCallWhenTheEventThenGoesByACustodian(t *testing.T) {
	eachCase(t, map[string]int{"small": 100, "large": mB}, func(t *testing.T, size int) {
		s, direct := newSink(t), between("a", "b", 8*mbps)
		near, far := between("a", "custodian", 80*mbps), between("custodian", "b", 80*mbps)
		w := build(t, rig.Options{Manifests: rig.Broker("grace: 0s") + s.trigger("order", "b")}, direct, near, far)
		w.set(near, cut)
		w.set(far, cut)
		w.launch()
		callWithLostAnswer(t, w, s, direct, cut, size)
		w.open(near)
		rig.Sleep(time.Minute)
		if len(w.Node("custodian").Contents().Entries) == 0 {
			t.Error("the custodian did not take the event")
		}
		w.set(near, cut)
		w.open(far)
		rig.Sleep(time.Minute)
		w.open(direct, near)
		wantOneCall(t, w, s)
	})
}
