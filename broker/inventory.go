package broker

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/dataplane"
)

func (n *node) States(ctx context.Context, after string, limit int) ([]dataplane.State, error) {
	if after != "" {
		// The digit 0 follows the slash, so this sorts after all holds of that state.
		after += "0"
	}
	states := []dataplane.State{}
	err := eachRowAfter(ctx, n, record.Holds, after, func(_ string, hold record.Hold) error {
		if len(states) == 0 || states[len(states)-1].ID != hold.Ref.ID {
			if len(states) == limit {
				return errStop
			}
			info, err := n.vault.Stat(ctx, hold.Ref.ID)
			if err != nil {
				return err
			}
			states = append(states, dataplane.State{
				ID: hold.Ref.ID, Key: hold.Ref.Key(), Size: max(hold.Ref.Size, info.Size), Stored: info.Digest != "",
			})
		}
		if s, reason := &states[len(states)-1], waitingFor(hold); !slices.Contains(s.WaitingFor, reason) {
			s.WaitingFor = append(s.WaitingFor, reason)
		}
		return nil
	})
	return states, err
}

func (n *node) Capacity() int64 {
	if check := n.health.last.Load(); n.StoreLimit == 0 && check.Total > 0 {
		return check.stored + check.Free
	}
	return n.StoreLimit
}

func (n *node) Runtimes() []string {
	var origins []string
	for origin := range n.runtimes.Range {
		origins = append(origins, origin.(string))
	}
	return origins
}

func waitingFor(hold record.Hold) string {
	switch {
	case !hold.Until.IsZero():
		return "grace time, until " + hold.Until.UTC().Format(time.RFC3339)
	case hold.Ask != "":
		return hold.For + " (node " + hold.Ask + ")"
	}
	return hold.For
}

func (n *node) DeadLetters(ctx context.Context, after string, limit int) ([]dataplane.DeadLetter, error) {
	letters := []dataplane.DeadLetter{}
	err := eachRowAfter(ctx, n, record.DeadLetters, after, func(id string, letter record.DeadLetter) error {
		if len(letters) == limit {
			return errStop
		}
		d, why := letter.Delivery, cmp.Or(letter.Delivery.Failure, new(record.Failure))
		letters = append(letters, dataplane.DeadLetter{
			ID: id, Broker: d.Broker, Trigger: d.Trigger, Workflow: d.Workflow(),
			Event: d.Attributes.Get("id"), Type: d.Attributes.Get("type"), Source: d.Attributes.Get("source"),
			Size: d.Size(), Attempts: why.Attempts, Status: why.Status,
			Reason: strings.ToValidUTF8(why.String(), "?"), At: letter.At, Until: letter.Until,
		})
		return nil
	})
	return letters, err
}

func (n *node) Backlog(ctx context.Context) (map[string]int, error) {
	lanes, err := n.queue.Lanes(ctx)
	backlog := map[string]int{}
	for name, count := range lanes {
		if s, trigger := splitLane(name); s != globalStage {
			backlog[trigger] += count
		}
	}
	return backlog, err
}
