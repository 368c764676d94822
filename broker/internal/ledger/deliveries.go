package ledger

import (
	"context"
	"maps"
	"slices"

	"databelt.dev/databelt/internal/record"
)

// Held is a delivery that this node has to finish, or the parts of an open join.
type Held struct {
	Events []*record.Delivery
	// Stage and Seq are set for an entry of a lane. Otherwise Table and Key name a row.
	Stage      record.Stage
	Seq        uint64
	Table, Key string
}

// EachHeld visits the lanes, the open joins and the dead letters, and leaves out what is
// damaged. Work that moves meanwhile may be missed, or visited twice.
func (l *Ledger) EachHeld(ctx context.Context, visit func(Held) error) error {
	lanes, err := l.Queue.Lanes(ctx)
	if err != nil {
		return err
	}
	delete(lanes, record.GlobalStage.Lane(""))
	for _, name := range slices.Sorted(maps.Keys(lanes)) {
		if err := l.eachEntry(ctx, name, visit); err != nil {
			return err
		}
	}
	if err := Each(ctx, l, record.Joins, "", func(key string, j *record.Join) error {
		if len(j.Parts) == 0 {
			return nil
		}
		return visit(Held{Events: j.Parts, Table: record.Joins, Key: key})
	}); err != nil {
		return err
	}
	return Each(ctx, l, record.DeadLetters, "", func(key string, letter *record.DeadLetter) error {
		return visit(Held{Events: letter.Delivery.Events(), Table: record.DeadLetters, Key: key})
	})
}

func (l *Ledger) eachEntry(ctx context.Context, lane string, visit func(Held) error) error {
	stage, _ := record.SplitLane(lane)
	for after := uint64(0); ; {
		entries, err := l.Queue.Read(ctx, lane, after, PageSize)
		for _, entry := range entries {
			if d, damage := record.Decode(entry.Value); damage == nil && err == nil {
				err = visit(Held{Events: d.Events(), Stage: stage, Seq: entry.Seq})
			}
			after = entry.Seq
		}
		if err != nil || len(entries) < PageSize {
			return err
		}
	}
}
