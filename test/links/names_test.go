package links

import (
	"bytes"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

// wantModel waits for the next call, and compares its named state. Nil stands for no version.
func wantModel(t *testing.T, function *rig.Subscriber, want []byte) {
	t.Helper()
	call := function.Next()
	parts, err := call.Group()
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("a call came %v into the test", call.At.Sub(rig.Epoch))
	if got, exists := parts["model"]; exists != (want != nil) || !bytes.Equal(got.Data, want) {
		t.Errorf("the call has a model of %d bytes that is not the latest, of %d", len(got.Data), len(want))
	}
}

// gapsAndSender adds the node that takes the events: the name's home, or the satellite itself.
type gapsAndSender struct {
	gaps
	sender string
}

var everyGapAndSender = map[string]gapsAndSender{
	"declared, sent at home":             {gaps{true, cut}, "a"},
	"declared, sent on the satellite":    {gaps{true, blackHole}, "c"},
	"unannounced, sent at home":          {gaps{false, blackHole}, "a"},
	"unannounced, sent on the satellite": {gaps{false, cut}, "c"},
}

// needingSatellite starts a function on c that needs a name whose home is a.
func needingSatellite(t *testing.T, g gaps) (network, *rig.Subscriber) {
	t.Helper()
	function := rig.Subscribe(t, nil)
	w, near, _ := carried(t, g, rig.Broker("states: model=a")+rig.Trigger("detect", "frame", function.URL, "node: c", "needs: model"))
	// There is time for the event to go out, a question to come back, and its answer to go out.
	rig.SetPatience(t, 3*near.period)
	return w, function
}

func TestEachVersionOfANamedStateReachesASatelliteThroughACustodian(t *testing.T) {
	eachCase(t, everyGapAndSender, func(t *testing.T, c gapsAndSender) {
		w, function := needingSatellite(t, c.gaps)
		for version, size := range []int{mB, 2 * mB, 100} {
			model := rig.Payload(uint64(version), size)
			w.Node("a").Send("publish", model, "statename=model")
			if c.sender == "c" {
				// The satellite cannot know of a version before a contact could have told it.
				rig.Sleep(4 * time.Minute)
			}
			w.Node(c.sender).Send("frame", []byte("x"))
			wantModel(t, function, model)
		}
	})
}

func TestASatelliteLearnsThroughACustodianThatANameHasNoVersion(t *testing.T) {
	eachCase(t, everyGapAndSender, func(t *testing.T, c gapsAndSender) {
		w, function := needingSatellite(t, c.gaps)
		w.Node(c.sender).Send("frame", []byte("x"))
		wantModel(t, function, nil)
	})
}
