package grant

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/state"
)

func TestANodesOwnSecretOutlivesTheNodeAndTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t, parttest.Trigger("t", nil))
		start := func(n *parttest.Node) *Signer {
			s := NewSigner("http://node.test", nil, n.Ledger)
			parttest.Must(t, s.Recover(t.Context()))
			return s
		}
		first := start(a)
		dataref := first.URL(States+"id", Grant{Namespace: "ns", Parts: []Part{{}}}, a.Route("t"))
		a.Disk.Wipe()
		parttest.Must(t, first.Recover(t.Context()))
		expect := func(s *Signer, dataref string, want error) {
			t.Helper()
			if g, err := s.OfDataref(dataref); !errors.Is(err, want) || (g.Namespace == "") != errors.Is(want, state.ErrBadSignature) {
				t.Errorf("got %+v and %v, want %v", g, err, want)
			}
		}
		expect(start(a), dataref, nil)
		expect(start(b), dataref, state.ErrBadSignature)
		expect(first, strings.Replace(dataref, "/id?", "/other?", 1), state.ErrBadSignature)
		time.Sleep(2 * time.Hour)
		expect(first, dataref, state.ErrExpired)
	})
}
