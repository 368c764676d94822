package peer

import (
	"bytes"
	"math"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
)

func TestMeasuredIsWithinATenthOfTheLink(t *testing.T) {
	for _, c := range []struct {
		link memnet.Condition
		size int
	}{
		{memnet.Condition{Rate: 8e3, Delay: 50 * time.Millisecond}, 150e3},
		{memnet.Condition{Rate: 250e3, Delay: 300 * time.Millisecond}, 3e6},
		{memnet.Condition{Rate: 5e6, Delay: 25 * time.Millisecond}, 6e6},
	} {
		inWorld(t, "ab", func(w *world) {
			w.setLinks(c.link)
			w.startAll()
			w.must(push(w.nodes["a"], "b", noise(c.size)))
			got := w.nodes["a"].Measured()["b"]
			// No record can be timed without its own time on the wire.
			onWire := 1100 * time.Second / time.Duration(c.link.Rate) / 2
			if math.Abs(got.Bandwidth/8/float64(c.link.Rate)-1) > 0.1 || (got.Latency-c.link.Delay).Abs() > c.link.Delay/10+onWire {
				w.Errorf("measured %+v on %+v", got, c.link)
			}
		})
	}
}

func TestCompressionFollowsTheData(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.setLinks(memnet.Condition{Rate: 1e6, Delay: latency})
		w.startAll()
		text := bytes.Repeat([]byte(`{"sensor":"gauge","level":1.25}`), 40_000)
		for name, c := range map[string]struct {
			data []byte
			most int
		}{
			"text":            {text, 50e3},
			"noise":           {noise(500e3), 510e3},
			"text then noise": {append(bytes.Clone(text), noise(300e3)...), 400e3},
			"noise then text": {append(noise(300e3), text...), 800e3},
		} {
			before := w.net.Bytes("a", "b")
			w.must(push(w.nodes["a"], "b", c.data))
			if sent := w.net.Bytes("a", "b") - before; sent > c.most {
				w.Errorf("%s: %d bytes on the link for %d", name, sent, len(c.data))
			}
		}
	})
}
