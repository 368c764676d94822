package payload

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/record"
)

func TestWhichHoldsKeepAPeersCopy(t *testing.T) {
	onPeer, elsewhere := record.Ref{Node: "peer"}, record.Ref{Node: "other"}
	for name, c := range map[string]struct {
		hold        record.Hold
		part, whole bool
	}{
		"a delivery that it holds":          {record.Hold{Ref: onPeer}, true, true},
		"a delivery that another holds":     {record.Hold{Ref: elsewhere}, true, false},
		"a grace time":                      {record.Hold{Ref: onPeer, Until: time.Now()}, false, false},
		"handed on, with it as the holder":  {record.Hold{Ref: onPeer, Ask: "other", About: "h"}, true, true},
		"handed to the peer itself":         {record.Hold{Ref: onPeer, Ask: "peer", About: "h"}, false, false},
		"a transfer that asks this in turn": {record.Hold{Ref: onPeer, Ask: "other"}, false, false},
	} {
		if part, whole := usesCopyOn(&c.hold, "peer", false), usesCopyOn(&c.hold, "peer", true); part != c.part || whole != c.whole {
			t.Errorf("%s keeps a part: %t, and a whole copy: %t", name, part, whole)
		}
	}
}
