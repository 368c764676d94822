package exchange

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// letters is a source whose frames are one letter each.
type letters struct {
	text  string
	class peering.Class
	turn  uint16
	at    int64
	held  bool
}

func (l *letters) waiting() bool   { return l.held }
func (l *letters) rank() time.Time { return time.Unix(l.at, 0) }

func (l *letters) appendFrame(record []byte, _ int) ([]byte, bool) {
	if !l.held {
		record, l.text = append(record, l.text[0]), l.text[1:]
	}
	return record, l.text == ""
}

func TestQueueOrder(t *testing.T) {
	signal := frame{kind: frameReset}
	for name, c := range map[string]struct {
		sources []letters
		signals []frame
		lowest  peering.Class
		want    string
		more    bool
	}{
		"by class": {lowest: peering.Bulk, want: "ccuunnbb", sources: []letters{
			{text: "bb", class: peering.Bulk}, {text: "uu", class: peering.Urgent}, {text: "nn"}, {text: "cc", class: peering.Control},
		}},
		"signals first":           {want: string(encode(signal)) + "c", signals: []frame{signal}, sources: []letters{{text: "c", class: peering.Control}}},
		"turns alternate":         {want: "axaxbb", sources: []letters{{text: "aa"}, {text: "bb"}, {text: "xx", turn: 1, at: 9}}},
		"by rank, then arrival":   {want: "aabbcc", sources: []letters{{text: "bb", at: 2}, {text: "cc", at: 2}, {text: "aa", at: 1}}},
		"one that waits is left":  {want: "bb", sources: []letters{{text: "u", class: peering.Urgent, held: true}, {text: "a", held: true}, {text: "bb"}}},
		"lower classes hold back": {lowest: peering.Control, want: "c", more: true, sources: []letters{{text: "n"}, {text: "c", class: peering.Control}}},
	} {
		// The order must not depend on where records end.
		for _, size := range []int{1, 3, 100} {
			q := queue{signals: c.signals}
			for _, s := range c.sources {
				q.add(s.class, s.turn, &s)
			}
			var got []byte
			var more bool
			for range 10 {
				got, more = q.fill(got, size, c.lowest)
			}
			if string(got) != c.want || more != c.more {
				t.Errorf("%s, in records of %d: %q, more %t", name, size, got, more)
			}
		}
	}
}

func TestAHigherClassInterruptsALower(t *testing.T) {
	var q queue
	q.add(peering.Bulk, 0, &letters{text: "bbbb"})
	got, more := q.fill(nil, 2, peering.Bulk)
	q.add(peering.Urgent, 0, &letters{text: "uu"})
	if got, _ = q.fill(got, 10, peering.Bulk); string(got) != "bbuubb" || !more {
		t.Errorf("%q, more %t", got, more)
	}
}
