package exchange

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
)

func TestANeighbourThatSendsTooMuchIsRefusedInBoundedMemory(t *testing.T) {
	large := make([]byte, 32<<10+1)
	for name, c := range map[string]struct {
		most  int
		frame func(i int) frame
	}{
		"exchanges": {maxServed, func(i int) frame { return frame{id: uint64(i), offset: 1, data: large[:1]} }},
		"pieces":    {maxPieces, func(i int) frame { return frame{offset: int64(2*i + 1), data: large[:1]} }},
		"bytes":     {maxHeld / len(large), func(i int) frame { return frame{id: uint64(i), offset: 1, data: large} }},
		"relayed":   {maxHeld / len(large), func(int) frame { return frame{route: "a,b,c", data: large} }},
		"routes":    {maxRoutes, func(i int) frame { return frame{kind: frameCredit, route: fmt.Sprint(i, ",a,b")} }},
		"signals":   {maxSignals, func(int) frame { return frame{kind: frameCredit, route: "a,b,c"} }},
		"refusals":  {maxSignals, func(int) frame { return frame{kind: frameCredit, route: "a,b,z"} }},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newMux("b")
				defer m.Close()
				a, _ := open(m, "a"), open(m, "c")
				var err error
				for i := 0; err == nil && i <= c.most; i++ {
					f := c.frame(i)
					f.fromCaller = true
					err = m.Receive("a", a, encode(f))
				}
				if held := m.neighbours["a"].held; !errors.Is(err, errTooMuch) || held > maxHeld+1<<17 {
					t.Errorf("error %v with %d bytes held", err, held)
				}
				m.Closed("a", a, err)
				wantNothingKept(t, m)
			})
		})
	}
}

func TestOneNeighboursExcessDoesNotDropAnother(t *testing.T) {
	for name, next := range map[string]func(i int) frame{
		"routes":  func(i int) frame { return frame{kind: frameCredit, route: fmt.Sprint(i, ",a,b,c")} },
		"signals": func(int) frame { return frame{kind: frameCredit, route: "a,b,c"} },
	} {
		t.Run(name, func(t *testing.T) {
			m := newMux("b")
			defer m.Close()
			a, c := open(m, "a"), open(m, "c")
			var err error
			for i := 0; err == nil && i <= maxSignals; i++ {
				err = m.Receive("a", a, encode(next(i)))
			}
			m.Closed("a", a, err)
			if err := m.Receive("c", c, encode(frame{kind: frameCredit})); err != nil {
				t.Errorf("c is dropped: %v", err)
			}
		})
	}
}
