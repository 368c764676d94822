package bench

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
)

// ChainCase is one or more workflows of the chain, started together.
type ChainCase struct {
	Policy    placement.Policy `json:"policy"`
	Bytes     int64            `json:"bytes"`
	Workflows int              `json:"workflows"`

	// Seconds is until the last workflow has ended. The other times are means.
	Seconds         float64 `json:"seconds"`
	WorkflowSeconds float64 `json:"workflowSeconds"`
	// A handoff is a write, until the state is whole on its holder, and then a read.
	HandoffSeconds float64 `json:"handoffSeconds"`
	WriteSeconds   float64 `json:"writeSeconds"`
	ReadSeconds    float64 `json:"readSeconds"`
	// LinkSeconds is the least that the links allow a handoff, by way of its holder.
	LinkSeconds float64 `json:"linkSeconds"`
	// WorstOverWire is the highest ratio of a handoff to its wire time.
	WorstOverWire      float64 `json:"worstOverWire"`
	WorkflowsPerSecond float64 `json:"workflowsPerSecond"`
	BytesPerSecond     float64 `json:"bytesPerSecond"`

	Handoffs    int     `json:"handoffs"`
	LocalReads  int     `json:"localReads"`
	HopsPerRead float64 `json:"hopsPerRead"`
	SLOMisses   int     `json:"sloMisses"`
	// SLOOutOfReach counts the handoffs whose wire time alone is above the SLO.
	SLOOutOfReach int `json:"sloOutOfReach"`

	Links []LinkUse `json:"links"`
	// Narrowest is the least busy of the narrowest links that states crossed.
	Narrowest LinkUse `json:"narrowest"`
}

// LinkUse is what one direction of a link carried.
type LinkUse struct {
	From          string  `json:"from"`
	To            string  `json:"to"`
	Bytes         int64   `json:"bytes"`
	BitsPerSecond float64 `json:"bitsPerSecond"`
	// BusySeconds were spent sending. WorkSeconds is how long some state was due
	// to cross the link and had not yet arrived; it is 0 if only messages crossed.
	BusySeconds float64 `json:"busySeconds"`
	WorkSeconds float64 `json:"workSeconds"`
}

func (u LinkUse) busyShare() float64 { return u.BusySeconds / u.WorkSeconds }

func (u LinkUse) name() string { return u.From + " → " + u.To }

func (c ChainCase) load() string {
	if c.Workflows == 1 {
		return units.FormatSize(c.Bytes)
	}
	return fmt.Sprintf("%d × %s", c.Workflows, units.FormatSize(c.Bytes))
}

func (c ChainCase) name() string { return string(c.Policy) + " " + c.load() }

// handoff is the way of one state.
type handoff struct {
	producer, holder, consumer string
	// readFrom is the node whose store the consumer's bytes came from.
	readFrom string
	// written is the producer's first byte, and read the consumer's last.
	written, stored, read time.Time
	// last says that the workflow ends with it.
	last bool
}

func (c *ChainCase) measure(n network, slo time.Duration, started time.Time, handoffs []handoff, usage []emulate.LinkUsage) {
	c.Handoffs = len(handoffs)
	count := float64(len(handoffs))
	for _, h := range handoffs {
		took, wire := h.read.Sub(h.written), n.route(h.producer, h.consumer).Time(c.Bytes)
		c.HandoffSeconds += took.Seconds() / count
		c.WriteSeconds += h.stored.Sub(h.written).Seconds() / count
		c.ReadSeconds += h.read.Sub(h.stored).Seconds() / count
		c.LinkSeconds += (n.route(h.producer, h.holder).Time(c.Bytes) + n.route(h.readFrom, h.consumer).Time(c.Bytes)).Seconds() / count
		c.WorstOverWire = max(c.WorstOverWire, took.Seconds()/wire.Seconds())
		c.HopsPerRead += float64(len(n.route(h.readFrom, h.consumer).Links))
		if h.readFrom == h.consumer {
			c.LocalReads++
		}
		if took > slo {
			c.SLOMisses++
		}
		if wire > slo {
			c.SLOOutOfReach++
		}
		if h.last {
			c.WorkflowSeconds += h.read.Sub(started).Seconds() / float64(c.Workflows)
			c.Seconds = max(c.Seconds, h.read.Sub(started).Seconds())
		}
	}
	c.HopsPerRead /= count
	c.WorkflowsPerSecond, c.BytesPerSecond = float64(c.Workflows)/c.Seconds, count*float64(c.Bytes)/c.Seconds

	c.Links = linkUses(n, handoffs, usage)
	working := slices.DeleteFunc(slices.Clone(c.Links), func(u LinkUse) bool { return u.WorkSeconds == 0 })
	if len(working) > 0 {
		c.Narrowest = slices.MinFunc(working, func(a, b LinkUse) int {
			return cmp.Or(cmp.Compare(a.BitsPerSecond, b.BitsPerSecond), cmp.Compare(a.busyShare(), b.busyShare()))
		})
	}
}

type span struct{ from, to time.Time }

func linkUses(n network, handoffs []handoff, usage []emulate.LinkUsage) (uses []LinkUse) {
	work := map[[2]string][]span{}
	cross := func(from, to string, during span) {
		for _, link := range n.route(from, to).Links {
			work[[2]string{link.From, link.To}] = append(work[[2]string{link.From, link.To}], during)
		}
	}
	for _, h := range handoffs {
		cross(h.producer, h.holder, span{h.written, h.stored})
		cross(h.readFrom, h.consumer, span{h.stored, h.read})
	}
	for _, u := range usage {
		link, _ := n.snapshot.Follow([]string{u.From, u.To}, streamSize)
		uses = append(uses, LinkUse{
			From: u.From, To: u.To, Bytes: u.Bytes, BitsPerSecond: link.Bandwidth,
			BusySeconds: u.Busy.Seconds(), WorkSeconds: covered(work[[2]string{u.From, u.To}]).Seconds(),
		})
	}
	return uses
}

// covered returns the length of the spans' union.
func covered(spans []span) (total time.Duration) {
	slices.SortFunc(spans, func(a, b span) int { return a.from.Compare(b.from) })
	var reached time.Time
	for _, s := range spans {
		if s.from.Before(reached) {
			s.from = reached
		}
		if s.to.After(s.from) {
			total, reached = total+s.to.Sub(s.from), s.to
		}
	}
	return total
}
