package drain

import (
	"context"
	"errors"
	"maps"
	"slices"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// counts is what a node holds that would be lost with it.
type counts struct {
	// deliveries and joins are by Trigger, and names and nameReplicas by <namespace>/<broker>/<family>.
	deliveries, joins, names, nameReplicas map[string]int
	// replicas and payloads are by the node that they are kept for.
	replicas, payloads         map[string]int
	letters, damaged, entering int
	// unused are the families with this home that have no version yet.
	unused map[string]int
}

func (c *counts) backlog() (sum int) {
	for _, count := range c.deliveries {
		sum += count
	}
	return sum
}

func (s *Service) count(ctx context.Context) (*counts, error) {
	entering := int(s.entering.Load())
	if err := s.Ledger.Unstage(ctx); err != nil {
		return nil, err
	}
	deliveries, err := s.Ledger.Backlog(ctx)
	c := &counts{
		deliveries: deliveries, joins: map[string]int{}, names: map[string]int{}, nameReplicas: map[string]int{},
		replicas: map[string]int{}, payloads: map[string]int{}, unused: map[string]int{}, entering: entering,
	}
	for _, family := range s.homes() {
		c.unused[family] = 1
	}
	return c, errors.Join(err,
		ledger.Each(ctx, s.Ledger, record.Joins, "", func(_ string, j *record.Join) error {
			if len(j.Parts) > 0 {
				c.joins[j.Parts[0].Trigger]++
			}
			return nil
		}),
		s.Ledger.Scan(ctx, record.DeadLetters, "", "", func(row queue.Row) error {
			if _, damaged := queue.Damaged(row.Value); damaged {
				c.damaged++
			} else {
				c.letters++
			}
			return nil
		}),
		ledger.Each(ctx, s.Ledger, record.Replicas, "", func(_ string, kept *record.Replica) error {
			c.replicas[kept.Owner]++
			return nil
		}),
		ledger.Each(ctx, s.Ledger, record.Names, "", func(row string, kept *record.Name) error {
			if kept.Node == s.Self {
				c.names[record.FamilyOf(row)]++
				delete(c.unused, record.FamilyOf(row))
			}
			return nil
		}),
		ledger.Each(ctx, s.Ledger, record.NameVersions, "", func(row string, v *record.NameVersion) error {
			if family := record.FamilyOf(row); v.Version != nil && c.names[family] == 0 {
				c.nameReplicas[family]++
			}
			return nil
		}),
		ledger.Each(ctx, s.Ledger, record.Holds, "", func(_ string, hold *record.Hold) error {
			// The node that has the delivery did not get the payload, and has yet to read it.
			if hold.About != "" && hold.Name == "" && hold.Ref.Node != hold.Ask {
				c.payloads[hold.Ask]++
			}
			return nil
		}),
	)
}

// explain says what is left, and what keeps it here. alone is set if no other node is in
// reach, and failed is why something was last not passed on.
func (c *counts) explain(t *routing.Table, alone bool, failed error) []dataplane.Left {
	left, notPassed := []dataplane.Left{}, "on the way out"
	if alone {
		notPassed = "no other node is in reach"
	} else if failed != nil {
		notPassed = "no node has taken them: " + failed.Error()
	}
	add := func(kind string, counts map[string]int, why func(of string) string) {
		for _, of := range slices.Sorted(maps.Keys(counts)) {
			if counts[of] > 0 {
				left = append(left, dataplane.Left{Kind: kind, Of: of, Count: counts[of], Why: why(of)})
			}
		}
	}
	because := func(why string) func(string) string { return func(string) string { return why } }
	add("requests", map[string]int{"": c.entering}, because("they began before the drain, and are still coming in"))
	add("deliveries", c.deliveries, func(trigger string) string {
		if r := t.Route(trigger); r != nil && r.Options.OrderBy != "" {
			return "they must stay in order, so only their subscriber or its node can take them"
		} else if !alone && failed == nil {
			return "they are being delivered or passed on, unless `databelt store check` finds them damaged"
		}
		return notPassed
	})
	add("open joins", c.joins, because(notPassed))
	add("dead letters", map[string]int{"": c.letters}, because(notPassed))
	add("damaged dead letters", map[string]int{"": c.damaged}, because("`databelt store repair` removes them"))
	add("named states", c.names, because("this node is their home until databelt.dev/states names another, and that node is in reach"))
	add("empty named states", c.unused, because("this node takes their updates until databelt.dev/states names another home"))
	add("replicas of named states", c.nameReplicas, because("their home has not given them to another node yet"))
	add("replicas", c.replicas, func(owner string) string { return "node " + owner + " has not given them to another node yet" })
	add("payloads", c.payloads, func(reader string) string { return "node " + reader + " has yet to read them from here" })
	return left
}
