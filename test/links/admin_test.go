package links

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// An admin address is a socket, so this runs on the real clock.
func TestAdminCommandsReachAndLeaveADialOutNode(t *testing.T) {
	t.Parallel()
	for name, e := range everyWay {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			function := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) })
			c := rig.Start(t, rig.Options{
				InProcess: true, Nodes: sites, Links: []string{uplinks[0].String(), uplinks[1].String()},
				Manifests: rig.Broker() + rig.Trigger("t", "frame", function.URL, "node: "+e.to),
				Configure: func(n *rig.Node, settings *node.Settings) {
					settings.AdminListen = strings.TrimPrefix(n.AdminURL, "http://")
				},
			})
			admin, err := adminapi.NewClient(c.Node(e.from).AdminURL, "", nil)
			if err != nil {
				t.Fatal(err)
			}
			defer admin.Close()
			c.Node(e.to).Send("frame", []byte("x"))

			testenv.Within(t, 30*time.Second, func() error {
				var letters []adminapi.DeadLetter
				missing, err := admin.DeadLetters(t.Context(), adminapi.Selection{}, func(page []adminapi.DeadLetter) error {
					letters = append(letters, page...)
					return nil
				})
				if err == nil && (len(missing) > 0 || len(letters) != 1 || letters[0].Node != e.to) {
					err = fmt.Errorf("node %s lists %d dead letters, and cannot reach %v", e.from, len(letters), missing)
				}
				return err
			})
			if settled, err := admin.Settle(t.Context(), "replay", adminapi.Selection{All: true}); err != nil || settled.Count != 1 {
				t.Fatalf("the replay gives %+v: %v", settled, err)
			}
			function.Await(2)
		})
	}
}
