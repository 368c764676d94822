package exchange

import (
	"slices"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// source is something that has frames for a neighbour.
type source interface {
	// appendFrame appends a frame with about size bytes of data, unless it has to wait.
	// It reports whether it will have no more until it is queued again.
	appendFrame(record []byte, size int) (_ []byte, done bool)
	// waiting reports whether it has frames that it may not send yet.
	waiting() bool
	rank() time.Time
}

// queue decides what crosses to a neighbour next. Signals go first, and then the highest
// class. Within a class the turns alternate, and within a turn the earliest rank goes
// first, so that things finish one after another.
type queue struct {
	signals []frame
	classes [peering.Control - peering.Bulk + 1][]*turn
}

type turn struct {
	id      uint16
	sources []source
}

func (q *queue) add(class peering.Class, id uint16, s source) {
	turns := &q.classes[class-peering.Bulk]
	i := slices.IndexFunc(*turns, func(t *turn) bool { return t.id == id })
	if i < 0 {
		i, *turns = len(*turns), append(*turns, &turn{id: id})
	}
	t := (*turns)[i]
	at := len(t.sources)
	for at > 0 && t.sources[at-1].rank().After(s.rank()) {
		at--
	}
	t.sources = slices.Insert(t.sources, at, s)
}

// fill appends about size bytes of frames of class lowest or above. It also reports whether any could follow.
func (q *queue) fill(record []byte, size int, lowest peering.Class) (_ []byte, more bool) {
	end := len(record) + size
	for ; len(q.signals) > 0 && len(record) < end; q.signals = q.signals[1:] {
		record = q.signals[0].appendHead(record, 0)
	}
	more = len(q.signals) > 0
	for class := peering.Control; class >= peering.Bulk; class-- {
		turns := &q.classes[class-peering.Bulk]
		// Each turn that is asked goes to the back. A whole round with nothing ends it.
		for idle := 0; class >= lowest && idle < len(*turns) && len(record) < end; {
			t, before := (*turns)[0], len(record)
			record = t.appendFrame(record, end-len(record))
			if *turns = slices.Delete(*turns, 0, 1); len(t.sources) > 0 {
				*turns, idle = append(*turns, t), idle+1
			}
			if len(record) > before {
				idle = 0
			}
		}
		more = more || slices.ContainsFunc(*turns, (*turn).ready)
	}
	return record, more
}

func (t *turn) ready() bool {
	return slices.ContainsFunc(t.sources, func(s source) bool { return !s.waiting() })
}

func (t *turn) appendFrame(record []byte, size int) []byte {
	for i, before := 0, len(record); i < len(t.sources) && len(record) == before; {
		var done bool
		if record, done = t.sources[i].appendFrame(record, size); done {
			t.sources = slices.Delete(t.sources, i, i+1)
		} else {
			i++
		}
	}
	return record
}
