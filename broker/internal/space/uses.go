package space

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// What each Broker holds is counted exactly. What its states are for only their holds
// say, and there may be millions. Since ids are random, the first few are a fair sample.
const (
	sampleSize = 2048
	sampleLife = time.Second
)

type uses map[record.Use]int64

func (u uses) sum() (sum int64) {
	for _, bytes := range u {
		sum += bytes
	}
	return sum
}

// sample is what some states are held for, with their holds.
type sample struct {
	byOwner map[record.Owner]uses
	// whole is set if it has every hold. used is the Ledger's count when it was taken.
	whole bool
	at    time.Time
	used  int64
}

// precedence says what a state with several holds counts as.
var precedence = []record.Use{record.ForWaiting, record.ForJoins, record.ForNames, record.ForDeadLetters, record.ForReplicas, record.ForPeers, record.ForGrace}

func useOf(hold *record.Hold) record.Use {
	switch {
	case !hold.Until.IsZero():
		return record.ForGrace
	case hold.Name != "" || strings.HasPrefix(hold.For, "named state "):
		return record.ForNames
	case hold.Ask != "":
		return record.ForPeers
	case strings.HasPrefix(hold.For, "dead letter "):
		return record.ForDeadLetters
	case strings.Contains(hold.For, " replica "):
		return record.ForReplicas
	case strings.Contains(hold.For, " join "):
		return record.ForJoins
	}
	return record.ForWaiting
}

func (m *Manager) takeSample(ctx context.Context) *sample {
	// One look serves all who are refused meanwhile.
	if unlock, err := m.Ledger.Lock(ctx, record.Holds, ""); err == nil {
		defer unlock()
	}
	m.mu.Lock()
	last := m.sample
	m.mu.Unlock()
	used := m.Ledger.Used()
	if last != nil && time.Since(last.at) < sampleLife && max(used-last.used, last.used-used) <= used/16 {
		return last
	}
	type held struct {
		bytes, size int64
		rank        int
	}
	states, count := map[string]held{}, 0
	err := m.Ledger.Scan(ctx, record.Holds, "", "", func(row queue.Row) error {
		if hold, damage := ledger.Decode[record.Hold](m.Ledger, record.Holds, row); damage == nil {
			h, seen := states[hold.Ref.ID]
			if rank := slices.Index(precedence, useOf(hold)); !seen || rank < h.rank {
				h.rank = rank
			}
			h.bytes, h.size = h.bytes+record.CostOfRow(record.Holds, row.Key, row.Value).Bytes, max(h.size, hold.Ref.Size)
			states[hold.Ref.ID] = h
		}
		if count++; count == sampleSize {
			return ledger.ErrStop
		}
		return nil
	})
	s := &sample{byOwner: map[record.Owner]uses{}, whole: err == nil && count < sampleSize, at: time.Now(), used: used}
	for id, h := range states {
		add(s.byOwner, record.OwnerOfID(id), precedence[h.rank], h.bytes+m.Payloads.Cost(h.size))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sample = s
	return s
}

func add(all map[record.Owner]uses, owner record.Owner, use record.Use, bytes int64) {
	if all[owner] == nil {
		all[owner] = uses{}
	}
	all[owner][use] += bytes
}

// uses says what each owner's part of the store is for, leaving out the work that asks.
func (m *Manager) uses(ctx context.Context, v *view, w Work) map[record.Owner]uses {
	all, shared := map[record.Owner]uses{}, map[record.Owner]int64{}
	m.Ledger.Accounts(func(a record.Account, bytes int64) {
		if a.Use == record.ForEvents {
			shared[a.Owner] += bytes
		} else if a.Use != record.ForHolds {
			add(all, a.Owner, a.Use, bytes)
		}
	})
	s := m.takeSample(ctx)
	for owner, held := range v.held {
		rows := all[owner]
		rest := held - rows.sum() - shared[owner]
		if owner == v.owner {
			rest -= w.Reserved + w.Earlier
		}
		users := uses{record.ForWaiting: rows[record.ForWaiting], record.ForJoins: rows[record.ForJoins], record.ForDeadLetters: rows[record.ForDeadLetters]}
		spread(all, owner, shared[owner], users)
		// What has no hold yet is on its way in.
		if sampled := s.byOwner[owner].sum(); s.whole && rest > sampled {
			add(all, owner, record.ForWaiting, rest-sampled)
			rest = sampled
		}
		spread(all, owner, rest, s.byOwner[owner])
	}
	return all
}

// spread adds bytes to an owner's uses, in the proportions of some others.
func spread(all map[record.Owner]uses, owner record.Owner, bytes int64, like uses) {
	if bytes <= 0 {
		return
	}
	sum := like.sum()
	if sum == 0 {
		like, sum = uses{record.ForWaiting: 1}, 1
	}
	for use, part := range like {
		add(all, owner, use, int64(float64(bytes)*float64(part)/float64(sum)))
	}
}

// sentAhead returns the part of each owner's bytes that is kept only for deliveries that are still on other nodes.
func (m *Manager) sentAhead(ctx context.Context) (map[record.Owner]int64, error) {
	ahead, replicaHolds, usedHere, holdBytes := map[record.Owner]int64{}, map[string]bool{}, map[string]bool{}, map[string]int64{}
	err := m.Ledger.Scan(ctx, record.Replicas, "", "", func(row queue.Row) error {
		r, damage := ledger.Decode[record.Replica](m.Ledger, record.Replicas, row)
		if damage != nil || r.Delivery.Target == r.Owner {
			return nil
		}
		ahead[record.OwnerOf(r.Delivery.Broker)] += record.CostOfRow(record.Replicas, row.Key, row.Value).Bytes
		for _, part := range r.Delivery.Events() {
			if part.State != nil {
				replicaHolds[record.HoldKey(part.State.ID, part.Hold)] = true
			}
		}
		return nil
	})
	err = errors.Join(err, m.Ledger.Scan(ctx, record.Holds, "", "", func(row queue.Row) error {
		if hold, damage := ledger.Decode[record.Hold](m.Ledger, record.Holds, row); damage == nil {
			isTransfer := hold.Ask != "" && hold.About == ""
			usedHere[hold.Ref.ID] = usedHere[hold.Ref.ID] || !isTransfer && !replicaHolds[row.Key] && hold.Until.IsZero()
			holdBytes[hold.Ref.ID] += record.CostOfRow(record.Holds, row.Key, row.Value).Bytes
		}
		return nil
	}))
	for id, used := range usedHere {
		if !used && err == nil {
			var info state.Info
			info, err = m.Payloads.Stat(ctx, id)
			ahead[record.OwnerOfID(id)] += m.Payloads.Cost(info.Size) + holdBytes[id]
		}
	}
	return ahead, err
}
