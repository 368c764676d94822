// Package backup copies the store of a running node, and restores such a copy.
//
// A node is its store's only writer, so a wrapper around the store sees every
// change. A backup scans the lanes and tables while it records the commits that
// are made meanwhile. Scan and commits together give the records as they were at
// one moment: the end of the scan. From then on, a state is not deleted until it
// has been copied.
package backup

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/state"
)

type header struct {
	Node string `json:"node"`
}

// plan is how many bytes of states are still to come.
type plan struct {
	Bytes int64 `json:"bytes"`
	Final bool  `json:"final,omitempty"`
}

type footer struct {
	At         time.Time `json:"at"`
	Deliveries int       `json:"deliveries"`
}

// Damage is a record or a state that a backup lacks, because the store had no good copy.
type Damage struct {
	Lane  string `json:"lane,omitempty"`
	Seq   uint64 `json:"seq,omitempty"`
	Table string `json:"table,omitempty"`
	Key   string `json:"key,omitempty"`
	State string `json:"state,omitempty"`
}

func (d Damage) String() string {
	switch {
	case d.State != "":
		return fmt.Sprintf("state %q", d.State)
	case d.Seq != 0:
		return fmt.Sprintf("entry %d of lane %q", d.Seq, d.Lane)
	}
	return fmt.Sprintf("row %q of table %q", d.Key, d.Table)
}

// maxListed bounds Summary.Damage.
const maxListed = 1000

// Summary describes a whole backup.
type Summary struct {
	Node string `json:"node"`
	// At is the moment at which the store held just what the backup has.
	At         time.Time `json:"at"`
	Deliveries int       `json:"deliveries"`
	States     int       `json:"states"`
	Bytes      int64     `json:"bytes"`
	// Damaged counts what the backup lacks, and Damage lists the first of those.
	Damaged int      `json:"damaged"`
	Damage  []Damage `json:"damage"`
}

// Progress is told how many bytes are done. The total is zero while it is unknown.
type Progress func(done, total int64)

// Verify reads a backup to its end. It returns a FileError unless that is whole.
func Verify(from io.Reader, progress Progress) (Summary, error) {
	summary := Summary{Damage: []Damage{}}
	r, err := newFrameReader(from)
	if err != nil {
		return summary, err
	}
	for total := int64(0); ; progress(r.offset, total) {
		k, body, err := r.next()
		if err != nil {
			return summary, err
		}
		switch k {
		case headerFrame:
			var first header
			err = r.decode(body, &first)
			summary.Node = first.Node
		case scannedFrame, changedFrame:
			if _, ok := decodeOps(body); !ok {
				err = r.damaged()
			}
		case planFrame:
			var rest plan
			if err = r.decode(body, &rest); rest.Final {
				total = r.offset + rest.Bytes
			}
		case stateFrame:
			err = r.decode(body, new(state.Info))
		case chunkFrame:
		case sealFrame:
			summary.States++
		case damageFrame:
			var damage Damage
			err = r.decode(body, &damage)
			if summary.Damaged++; len(summary.Damage) < maxListed {
				summary.Damage = append(summary.Damage, damage)
			}
		case failureFrame:
			err = fmt.Errorf("the backup was given up: %s", redact.Printable(string(body)))
		case endFrame:
			var end footer
			err = r.decode(body, &end)
			summary.At, summary.Deliveries, summary.Bytes = end.At, end.Deliveries, r.offset
			return summary, cmp.Or(err, r.wantEnd())
		default:
			err = r.damaged()
		}
		if err != nil {
			return summary, err
		}
	}
}
