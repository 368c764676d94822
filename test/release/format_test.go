package release

import (
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

func TestTheReleaseRefusesAnUpgradedStoreInWords(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber := newReader(t, nil)
		manifests := func(url string) string {
			return rig.Broker("grace: 0s") + rig.Trigger("t", "e", url, "delivery: {retry: 1000, backoffPolicy: linear, backoffDelay: PT0.01S}")
		}
		c := releasedCluster(t, rig.Options{Store: store, Manifests: manifests("http://" + rig.FreeAddress(t))})
		n := c.Nodes[0]
		n.Start()
		n.Send("e", small, "id=waiting")
		n.Kill()
		upgrade(n)
		n.AwaitLog("upgraded the store to format 2")
		n.Kill()

		c.Write(manifests(subscriber.URL))
		n.Program = releasedBinary(t)
		n.Launch()
		n.AwaitLog("this release reads version 1; use a newer release")
		n.Kill()
		if log := n.Log(); strings.Contains(log, "damaged") {
			t.Errorf("a node took the store for damaged:\n%s", log)
		}
		upgrade(n)
		subscriber.want(map[string][]byte{"waiting": small})
	})
}
