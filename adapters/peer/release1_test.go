package peer

import (
	"errors"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/protocol1"
)

func address(node string) (string, bool) { return "http://" + node + ":80", node == "a" || node == "b" }

func onlyAddress(c *Config) { c.Snapshot, c.Address = nil, address }

func TestAProgramThatGivesOnlyAddressesWorks(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.adjust = onlyAddress
		a, b := w.start("a", "secret"), w.start("b", "secret")
		if !a.Up("b") || a.Up("z") {
			w.Errorf("b up %t, z up %t", a.Up("b"), a.Up("z"))
		}
		w.must(errors.Join(a.call("b"), push(b, "a", noise(100e3)), pull(a, "b", noise(100e3))))
		w.wantUnreachable("a node with no address", a.call("z"))
		if got := a.Measured()["b"].Latency; got != latency {
			w.Errorf("measured a latency of %v", got)
		}
	})
}

func TestAPeerOfTheFirstReleaseIsUpgradedAndRolledBack(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		a := w.start("a", "secret")
		for step, protocol := range []int{1, 2, 1, 2} {
			var back func() error
			if protocol == 1 {
				w.kill("b")
				old := protocol1.New(protocol1.Config{Node: "b", Secrets: []string{"secret"}, Address: address, Dial: w.dialer("b")})
				w.serve(&node{name: "b"}, old.Handler(&w.service), old.Close)
				back = func() error { return push(old, "a", noise(50e3)) }
			} else {
				b := w.start("b", "secret")
				back = func() error { return push(b, "a", noise(50e3)) }
			}
			time.Sleep(2 * time.Second)
			err := errors.Join(a.call("b"), push(a, "b", noise(50e3)), pull(a, "b", noise(50e3)), back())
			if way, _ := a.Known("b"); err != nil || way.Legacy != (protocol == 1) || a.Links()[0].Protocol != protocol || !a.Up("b") {
				w.Errorf("step %d: error %v, way %+v, links %+v", step, err, way, a.Links())
			}
		}
	})
}
