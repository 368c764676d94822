package intake

import (
	"context"
	"io"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/dedupe"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// A Broker with dedupe looks for repeats twice. The first look spares their payloads
// the store. The second decides, and keeps its keys locked only for the commit, so that
// an upload which has stalled does not hold up its own resend.

// repeats is what a request knows of the events that it repeats.
type repeats struct {
	firsts []*record.Seen
	// claim is that of the second look, and claimed ends it.
	claim   dedupe.Claim
	claimed group.Cleanups
}

// findRepeats returns the key of each event, or "" for a repeat. With no dedupe it returns nil.
func (in *batch) findRepeats(ctx context.Context, incoming []event.Incoming) ([]string, error) {
	if in.broker.Dedupe == 0 {
		return nil, nil
	}
	keys := make([]string, len(incoming))
	for i, e := range incoming {
		keys[i] = dedupe.Key(in.broker.ID, e.Attributes)
	}
	var locked group.Cleanups
	defer locked.Run()
	claim, err := in.Dedupe.Claim(ctx, keys, &locked)
	earlier := make(map[string]bool, len(keys))
	for i, key := range keys {
		if first := claim.First(key); earlier[key] {
			keys[i] = ""
		} else if first != nil {
			keys[i], in.firsts = "", append(in.firsts, first)
		}
		earlier[key] = true
	}
	return keys, err
}

// skip reads the data of a repeat, since many clients take no answer until they have sent all.
func (in *batch) skip(repeat event.Incoming) error {
	if repeat.Data == nil {
		return nil
	}
	_, err := io.Copy(io.Discard, io.LimitReader(repeat.Data, in.MaxPayload))
	return err
}

// claimEvents drops the events that another request has taken since findRepeats. The rest are this one's until its commit.
func (in *batch) claimEvents(ctx context.Context) (err error) {
	if in.broker.Dedupe == 0 {
		return nil
	}
	keys := make([]string, len(in.events))
	for i, s := range in.events {
		keys[i] = s.key
	}
	in.claim, err = in.Dedupe.Claim(ctx, keys, &in.claimed)
	in.events = slices.DeleteFunc(in.events, func(s *staged) bool {
		first := in.claim.First(s.key)
		if first != nil {
			in.firsts = append(in.firsts, first)
		}
		return first != nil
	})
	return err
}

// remember has the commit note an event, with the replicas that its deliveries get.
func (in *batch) remember(tx *ledger.Tx, s *staged, replicaIDs []string) {
	if s.key != "" {
		in.claim.Remember(tx, s.key, record.Seen{
			Broker: in.broker.ID, Workflow: s.attributes.Get(state.AttrWorkflowID), Until: time.Now().Add(in.broker.Dedupe), Replicas: replicaIDs,
		})
	}
}

// confirmRepeats returns nil once the events that were repeated are as safe as a 202 says.
func (in *batch) confirmRepeats(ctx context.Context) error {
	var ids []string
	for _, first := range in.firsts {
		ids = append(ids, first.Replicas...)
	}
	if len(ids) == 0 {
		return nil
	}
	return in.Replicas.Ensure(ctx, ids)
}
