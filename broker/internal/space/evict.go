package space

import (
	"context"
	"slices"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/record"
)

// givesWay reports whether some work that is short of room may end the grace times and the slow uploads of an owner.
func (v *view) givesWay(w Work, owner record.Owner) bool {
	b := v.broker(owner)
	switch short := v.shortFor(w); {
	case owner == v.owner:
		return true
	case short == ofQuota:
		return false
	case b == nil || len(v.Others) == 0 || w.Class == Accepted && v.Total > 0 && v.Free < 0:
		return true
	case short == ofStore || v.Limit == 0:
		return v.held[owner] > v.share(Holding{Quota: b.Quota}, v.capacity())
	}
	return v.held[owner] > v.share(Holding{Quota: b.Quota}, v.Limit)
}

// evict ends grace times early, soonest first, until the work fits. It evicts nothing else. It returns the last view.
func (m *Manager) evict(ctx context.Context, w Work, look func() *view) (*view, error) {
	unlock, err := m.Ledger.Lock(ctx, record.GraceTimers, "")
	if err != nil {
		return look(), err
	}
	defer unlock()
	v := look()
	mayGo := func(owner record.Owner) bool { return v.givesWay(w, owner) }
	for count := 1; v.shortFor(w) != nothing && slices.ContainsFunc(v.inGrace, mayGo); {
		timers, err := m.nextToEvict(ctx, v.owner, count, mayGo)
		if err == nil && len(timers) > 0 {
			err = m.Payloads.EndGrace(ctx, timers)
		}
		before := v.Used
		if v = look(); err != nil || len(timers) == 0 {
			return v, err
		}
		// Each round is a commit, so small payloads go several at a time.
		if count = min(2*count, 64); before-v.Used >= record.InlineLimit {
			count = 1
		}
	}
	return v, nil
}

// nextToEvict returns up to count grace timers whose owners give way. It goes on
// where the asker last stopped, so that it does not read past those of others each time.
func (m *Manager) nextToEvict(ctx context.Context, asker record.Owner, count int, mayGo func(record.Owner) bool) (found []ledger.Timer, _ error) {
	if m.evicted == nil {
		m.evicted = map[record.Owner]ledger.Timer{}
	}
	for rewound, limit := false, count; len(found) == 0; limit = ledger.PageSize {
		last, resumed := m.evicted[asker]
		timers, err := m.Ledger.TimersAfter(ctx, record.GraceTimers, last, limit)
		if err != nil {
			return nil, err
		}
		for _, t := range timers {
			if !mayGo(record.OwnerOfID(t.Subject)) {
				m.evicted[asker] = t
			} else if found = append(found, t); len(found) == count {
				break
			}
		}
		if len(found) == 0 && len(timers) < limit {
			if delete(m.evicted, asker); rewound || !resumed {
				break
			}
			rewound = true
		}
	}
	return found, nil
}
