package links

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

var behindGateway = []string{"x", "y", "z"}

// throughGateway starts three nodes that the cloud reaches by one link, each with a Trigger for frames.
func throughGateway(t *testing.T, subscriber string, options ...string) network {
	t.Helper()
	manifests, links := rig.Broker("states: model=cloud"), []link{between("cloud", "gateway", 40*mbps)}
	for _, name := range behindGateway {
		manifests += rig.Trigger("on-"+name, "frame", subscriber, append(options, "node: "+name)...)
		links = append(links, between("gateway", name, 400*mbps))
	}
	return start(t, manifests, links...)
}

func wantOneCrossing(t *testing.T, w network, size int) {
	t.Helper()
	sent := 0
	for _, name := range append(behindGateway, "gateway") {
		sent += w.way("cloud", name).Bytes()
	}
	t.Logf("the bytes left the cloud %.2f times", float64(sent)/float64(size))
	if sent > size*105/100 {
		t.Error("want once")
	}
}

func TestAPayloadForThreeNodesCrossesTheirLinkOnce(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		const size = 20 * mB
		s := newSink(t)
		w := throughGateway(t, s.URL, "grace: 0s")
		send(w.Node("cloud"), "frame", 0, size)
		s.await(len(behindGateway))
		wantOneCrossing(t, w, size)
		w.awaitEmpty()
	})
}

func TestANamedStateForThreeNodesCrossesTheirLinkOnce(t *testing.T) {
	eachCase(t, map[string]string{"sent at home": "cloud", "sent behind the link": "x"}, func(t *testing.T, sender string) {
		function, model := rig.Subscribe(t, nil), rig.Payload(1, 10*mB)
		w := throughGateway(t, function.URL, "needs: model")
		w.Node("cloud").Send("publish", model, "statename=model")
		w.Node(sender).Send("frame", []byte("x"))
		for range behindGateway {
			wantModel(t, function, model)
		}
		wantOneCrossing(t, w, len(model))
	})
}

// reading returns about 100 bytes of JSON, which compress as a sensor's do.
func reading(random *rand.Rand) json.RawMessage {
	return fmt.Appendf(nil, `{"sensor":"gauge-%04d","time":%d,"level":%.4f,"flow":%.3f,"battery":%.2f,"status":"ok"}`,
		random.IntN(10_000), 1_893_456_000+random.IntN(1_000_000), 10*random.Float64(), 500*random.Float64(), 4*random.Float64())
}

func TestAnEventForTenTriggersOnOneNodeCrossesOnceAndCompressed(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		const triggers = 10
		s, l, manifests := newSink(t), between("a", "b", 2*mbps), rig.Broker()
		for i := range triggers {
			manifests += rig.Trigger(fmt.Sprint("t", i), "report", s.URL, "node: b")
		}
		w := start(t, manifests+s.trigger("hello", "b"), l)
		s.timeOf(w.Node("a"), "hello", 1)
		data := []byte("[")
		for random := rand.New(rand.NewPCG(1, 1)); len(data) < 60*kB; {
			data = append(append(data, reading(random)...), ',')
		}
		data[len(data)-1] = ']'

		before := w.bytesOn(l)
		w.Node("a").Send("report", data, "datacontenttype=application/json", "sum="+rig.Digest(data))
		s.await(1 + triggers)
		rig.Sleep(time.Second)
		cost := w.bytesOn(l) - before
		t.Logf("%d bytes cost %d on the link", len(data), cost)
		if cost >= 40*kB {
			t.Error("want under 40 kB")
		}
	})
}
