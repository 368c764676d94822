package space

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/state"
)

// FullError refuses work for lack of room. Its text names only Brokers of the asker's namespace.
type FullError struct {
	text string
	// ForOperator is the text with the names of all namespaces.
	ForOperator string
	givesWay    func(record.Owner) bool
}

func (e *FullError) Error() string { return e.text }
func (e *FullError) Unwrap() error { return state.ErrFull }

func (m *Manager) explain(ctx context.Context, v *view, w Work) *FullError {
	all, asker := m.uses(ctx, v, w), v.broker(v.owner)
	var cause string
	switch short := v.shortFor(w); short {
	case ofQuota:
		text := fmt.Sprintf("%v: Broker %s has a quota of %s, and takes %s", state.ErrFull, asker.ID, units.FormatSize(asker.Quota), describe(all[v.owner]))
		return &FullError{text, text, func(owner record.Owner) bool { return owner == v.owner }}
	case ofShares:
		cause = "the rest is kept for other Brokers"
	case ofLimit:
		cause = "--store-limit is " + units.FormatSize(v.Limit)
	default:
		cause = fmt.Sprintf("%s of its %s is free", units.FormatSize(m.Ledger.Health().Free), units.FormatSize(v.Total))
	}
	text := func(named func(*routing.Broker) bool) string {
		return fmt.Sprintf("%v: %s", state.ErrFull, strings.Join(append(listHolders(v.brokers, all, named), cause), "; "))
	}
	return &FullError{
		text:        text(func(b *routing.Broker) bool { return asker != nil && b.Namespace == asker.Namespace }),
		ForOperator: text(func(*routing.Broker) bool { return true }),
		givesWay:    func(owner record.Owner) bool { return v.givesWay(w, owner) },
	}
}

// listHolders says who takes the room: the largest of the Brokers that may be named, and the rest together.
func listHolders(brokers []*routing.Broker, all map[record.Owner]uses, named func(*routing.Broker) bool) (lines []string) {
	const mostNamed = 3
	rest, unnamed := maps.Clone(all), uses{}
	for _, b := range slices.SortedStableFunc(slices.Values(brokers), func(a, b *routing.Broker) int { return cmp.Compare(all[b.Owner].sum(), all[a.Owner].sum()) }) {
		own := rest[b.Owner]
		if delete(rest, b.Owner); own.sum() > 0 && named(b) && len(lines) < mostNamed {
			lines = append(lines, "Broker "+b.ID+" takes "+describe(own))
		} else {
			unnamed.add(own)
		}
	}
	if unnamed.sum() > 0 {
		lines = append(lines, "other Brokers take "+describe(unnamed))
	}
	unowned := uses{}
	for _, each := range rest {
		unowned.add(each)
	}
	if unowned.sum() > 0 {
		lines = append(lines, "the node itself takes "+describe(unowned))
	}
	return lines
}

func (u uses) add(more uses) {
	for use, bytes := range more {
		u[use] += bytes
	}
}

// describe gives a size, and the uses that have a hundredth of it or more.
func describe(u uses) string {
	var parts []string
	for _, use := range slices.SortedFunc(maps.Keys(u), func(a, b record.Use) int { return cmp.Or(cmp.Compare(u[b], u[a]), cmp.Compare(a, b)) }) {
		if u[use] > u.sum()/100 {
			parts = append(parts, string(use)+" "+units.FormatSize(u[use]))
		}
	}
	if len(parts) == 0 {
		return "nothing but this request"
	}
	return units.FormatSize(u.sum()) + " (" + strings.Join(parts, ", ") + ")"
}

// Bound is the most that a sender's request can store for a Broker.
type Bound struct {
	usage Usage
	id    string
}

// BoundOf returns a Broker's Bound, as it is now.
func (m *Manager) BoundOf(b *routing.Broker) Bound {
	u := Usage{Limit: m.Limit, Total: m.Ledger.Health().Total, Markup: m.Markup, Own: Holding{Quota: b.Quota}}
	for _, other := range b.Table.AllBrokers() {
		if other != b {
			u.Others = append(u.Others, Holding{Quota: other.Quota})
		}
	}
	return Bound{u, b.ID}
}

// Exceeded names the bound for which not even an empty store would take work of a size, or returns "".
func (b Bound) Exceeded(class Class, size int64) string {
	if Decide(Work{Class: class, Size: size}, b.usage) != TooLarge {
		return ""
	}
	most, bound := b.usage.most()
	name, whole := "--store-limit", b.usage.Limit
	switch bound {
	case ofQuota:
		return fmt.Sprintf("the quota of Broker %s, %s", b.id, units.FormatSize(most))
	case ofStore:
		name, whole = "the whole store", b.usage.Total
	}
	if most == whole {
		return name + ", " + units.FormatSize(whole)
	}
	return fmt.Sprintf("the %s that one Broker can use of %s, %s", units.FormatSize(most), name, units.FormatSize(whole))
}
