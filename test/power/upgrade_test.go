//go:build linux

package power

import (
	"errors"
	"flag"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

var release = flag.String("release", "", "the path of the first release's databelt, whose store is to be upgraded amid cuts")

func TestAnUpgradeLosesNothing(t *testing.T) {
	if *release == "" {
		t.Skip("give -release to run this")
	}
	needRoot(t)
	for name, appendfsync := range map[string]string{"folder": "", "redis": "always"} {
		t.Run(name, func(t *testing.T) {
			r := newRun(t, setup{*release, appendfsync})
			r.subscriber.hold(heldBack)
			if r.start() {
				r.loadUntil(800, 0, r.stop)
				r.cut()
				r.cutsUnderLoad++
			}
			r.machine.program = rig.Binary(t)
			interrupted := 0
			for interrupted < *cuts && r.cutInUpgrade() {
				interrupted++
			}
			r.finish()
			wantNone(t, r.history.reported())
			if t.Logf("%d cuts interrupted the upgrade", interrupted); interrupted == 0 {
				t.Error("the upgrade was over before the first cut")
			}
		})
	}
}

// cutInUpgrade reports whether the upgrade was still under way at the cut.
func (r *run) cutInUpgrade() bool {
	if !r.startStore() {
		return false
	}
	r.machine.launchNode()
	node := r.machine.node
	r.started(node.awaitReady(r.t, func() error {
		// A probe of a node that does not serve yet would wait until the upgrade is over.
		if log := node.log(); strings.Contains(log, "upgrading the store") || strings.Contains(log, "msg=serving") && r.machine.ready() {
			return nil
		}
		return errors.New("the upgrade has not begun")
	}))
	time.Sleep(r.upTo(20 * time.Millisecond))
	r.stop()
	r.cut()
	return strings.Contains(node.log(), "upgrading the store") && !strings.Contains(node.log(), "upgraded the store")
}
