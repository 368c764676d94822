package storecheck

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"syscall"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// examiner judges a store's payloads, and then its records one by one.
type examiner struct {
	Options
	states state.Store
	report *Report
	// event returns a row of record.Events, or nil.
	event func(id string) ([]byte, error)
	// broken has the problem of each damaged payload, and named those that a finding has told of.
	broken map[string]string
	named  map[string]bool

	records int
	bytes   int64
}

func newExaminer(states state.Store, format queue.Format, options Options) *examiner {
	return &examiner{Options: options, states: states, report: newReport(format), broken: map[string]string{}, named: map[string]bool{}}
}

func (e *examiner) advance(records int, bytes int64) {
	if e.records, e.bytes = e.records+records, e.bytes+bytes; e.Progress != nil {
		e.Progress(e.records, e.bytes)
	}
}

// Write counts the bytes of a payload as they are read.
func (e *examiner) Write(p []byte) (int, error) {
	e.advance(0, int64(len(p)))
	return len(p), nil
}

func (e *examiner) payloads(ctx context.Context) error {
	return e.states.Walk(ctx, func(listed state.Info) error {
		info, err := e.states.Stat(ctx, listed.ID)
		// An upload or a deletion that was cut short is no damage, unless a record needs that payload.
		if errors.Is(err, state.ErrNotFound) || err == nil && info.Digest == "" {
			return nil
		}
		if err == nil {
			err = e.readPayload(ctx, info)
		}
		switch {
		case err == nil:
			e.report.Payloads++
		case errors.Is(err, state.ErrCorrupt) || errors.Is(err, state.ErrNotFound) || errors.Is(err, syscall.EIO):
			e.broken[listed.ID] = err.Error()
		default:
			return err
		}
		return nil
	})
}

func (e *examiner) readPayload(ctx context.Context, info state.Info) error {
	digest := sha256.New()
	err := e.states.Read(ctx, info.ID, 0, info.Size, io.MultiWriter(digest, e))
	if err == nil && strings.HasPrefix(info.Digest, "sha256:") && info.Digest != fmt.Sprintf("sha256:%x", digest.Sum(nil)) {
		return fmt.Errorf("%w: %s does not match its digest", state.ErrCorrupt, info.ID)
	}
	return err
}

// inspection is a record with what it shares with others put back in.
type inspection struct {
	queue.Record
	// event is the row that it shares, if any.
	event      []byte
	deliveries []*record.Delivery
	problem    error
}

func (e *examiner) inspect(r queue.Record) (i inspection, err error) {
	i.Record = r
	i.deliveries, i.problem = record.Inspect(r)
	slot, shared := record.SlotOf(r)
	if !shared {
		return i, nil
	}
	if i.event, err = e.event(slot.Event); err != nil || i.problem != nil {
		return i, err
	}
	var whole []byte
	if whole, i.problem = record.Unshare(r, slot, i.event); i.problem == nil {
		i.Value = whole
		i.deliveries, i.problem = record.Inspect(i.Record)
	}
	return i, nil
}

func (i inspection) identity() record.Identity {
	identity := record.Identify(slices.Concat(i.event, i.Value))
	if _, trigger := record.SplitLane(i.In); i.IsEntry() && trigger != "" {
		identity.Trigger = trigger
	}
	return identity
}

// record takes one without its checksum, and returns the finding if it is damaged.
func (e *examiner) record(ctx context.Context, r queue.Record, where string) (*Finding, error) {
	e.advance(1, 0)
	seen, err := e.inspect(r)
	if err != nil {
		return nil, err
	}
	if seen.problem != nil {
		finding := Finding{Kind: Record, Where: where, Problem: seen.problem.Error(), Identity: seen.identity()}
		e.report.add(finding)
		return &finding, ctx.Err()
	}
	e.report.Records++
	for _, d := range seen.deliveries {
		for _, part := range d.Events() {
			// The lane of the global store also names payloads that are to be deleted there.
			if part.State != nil && part.Trigger != "" {
				if err := e.wantPayload(ctx, *part.State, record.IdentityOf(part)); err != nil {
					return nil, err
				}
			}
		}
	}
	if name := new(record.Name); !r.IsEntry() && r.In == record.Names && json.Unmarshal(r.Value, name) == nil && name.ID != "" && name.Node == e.Node {
		return nil, e.wantPayload(ctx, name.Ref, record.Identity{Name: r.Key})
	}
	return nil, ctx.Err()
}

// wantPayload reports a payload that is damaged, or that should be on this node and is not.
func (e *examiner) wantPayload(ctx context.Context, ref record.Ref, of record.Identity) error {
	problem := e.broken[ref.ID]
	// One that has been on other nodes is only fetched when it is needed, unless this node was elected to hold it.
	if problem == "" && (len(ref.Copies) == 0 || ref.Node == e.Node) {
		info, err := e.states.Stat(ctx, ref.ID)
		if errors.Is(err, state.ErrNotFound) || err == nil && info.Digest == "" {
			problem = "it is missing, or incomplete"
		} else if err != nil {
			return err
		}
	}
	if problem != "" {
		e.named[ref.ID] = true
		e.report.add(Finding{Kind: Payload, Where: "payload " + ref.ID, Problem: problem, Identity: of})
	}
	return nil
}

// finish reports the damaged payloads that no record has named.
func (e *examiner) finish() *Report {
	for _, id := range slices.Sorted(maps.Keys(e.broken)) {
		if !e.named[id] {
			e.report.add(Finding{Kind: Payload, Where: "payload " + id, Problem: e.broken[id]})
		}
	}
	return e.report
}
