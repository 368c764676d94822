package adminapi

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"databelt.dev/databelt/internal/linkview"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/units"
)

// Link is one node's end of a link.
type Link struct {
	Node string `json:"node"`
	linkview.Link
}

// Links is the links of all nodes within reach.
type Links struct {
	// At is the time on the node that was asked.
	At    time.Time `json:"at"`
	Links []Link    `json:"links"`
	// Gaps say in words what is missing from nodes that did answer.
	Gaps        []string      `json:"gaps,omitempty"`
	Unreachable []Unreachable `json:"unreachable"`
}

// Links gathers the links of all nodes.
func (c *Client) Links(ctx context.Context) (links Links, err error) {
	err = c.get(ctx, LinksPath, &links)
	return links, err
}

// Print prints the links as a table, and below it why links are down and which counts are old.
func (l *Links) Print(to io.Writer) error {
	if len(l.Links) == 0 {
		_, err := fmt.Fprintln(to, "No links.")
		return err
	}
	perPeer := map[[2]string]int{}
	for _, link := range l.Links {
		perPeer[[2]string{link.Node, link.Peer}]++
	}
	var rows [][]string
	var notes []string
	for i, link := range l.Links {
		peer := link.Peer
		if perPeer[[2]string{link.Node, link.Peer}] > 1 {
			peer += optional(" at ", link.Address)
		}
		rows = append(rows, []string{
			link.Node, peer, link.state(l.At), rate(link.Declared), rate(link.Measured), link.queue(), link.nextContact(l.At), link.through(l.At),
		})
		if link.State == linkview.Down && link.Error != "" {
			notes = append(notes, fmt.Sprintf("%s to %s is down: %s", link.Node, peer, link.Error))
		}
		if isFirst := i == 0 || l.Links[i-1].Node != link.Node; isFirst && link.Counted.IsZero() {
			notes = append(notes, link.Node+" has not counted its queues: it is still counting, or its store is out of reach")
		} else if isFirst && l.At.Sub(link.Counted) > oldCount {
			notes = append(notes, fmt.Sprintf("%s counted its queues %s ago", link.Node, between(link.Counted, l.At)))
		}
	}
	err := (&Table{To: to, Header: []string{"NODE", "PEER", "STATE", "DECLARED", "MEASURED", "QUEUE", "NEXT CONTACT", "THROUGH"}}).Print(rows)
	for i, note := range notes {
		if i == 0 {
			fmt.Fprintln(to)
		}
		fmt.Fprintln(to, redact.Printable(note))
	}
	return err
}

// oldCount is longer than a node has to answer, so a count that was made for this answer is never old.
const oldCount = 15 * time.Second

// between rounds to seconds, and copes with clocks that disagree.
func between(from, until time.Time) string {
	return units.FormatDuration(max(until.Sub(from).Round(time.Second), 0))
}

func rate(bitsPerSecond float64) string {
	if bitsPerSecond <= 0 {
		return "-"
	}
	return units.FormatRate(bitsPerSecond)
}

func (l *Link) state(now time.Time) string {
	text := l.State
	if !l.Since.IsZero() {
		text += " for " + between(l.Since, now)
	}
	if l.State == linkview.Up && !l.Closes.IsZero() {
		text += ", " + between(now, l.Closes) + " left"
	}
	return text
}

func (l *Link) queue() string {
	var classes []string
	for _, class := range linkview.Classes {
		queued, waits := l.Queue[class.String()]
		if !waits {
			continue
		}
		var parts []string
		if queued.Events > 0 {
			parts = append(parts, fmt.Sprintf("%d (%s)", queued.Events, units.FormatSize(queued.Bytes-queued.RelayedBytes)))
		}
		if queued.RelayedBytes > 0 {
			parts = append(parts, units.FormatSize(queued.RelayedBytes)+" relayed")
		}
		classes = append(classes, class.String()+" "+strings.Join(parts, " + "))
	}
	if l.Counted.IsZero() {
		classes = append(classes, "not counted")
	}
	return cmp.Or(strings.Join(classes, ", "), "empty")
}

func (l *Link) nextContact(now time.Time) string {
	switch next := l.NextContact; {
	case next.Opens.IsZero():
		return "-"
	case next.Closes.IsZero():
		return "in " + between(now, next.Opens)
	default:
		return "in " + between(now, next.Opens) + ", for " + between(next.Opens, next.Closes)
	}
}

func (l *Link) through(now time.Time) string {
	switch {
	case !l.Through.IsZero():
		return "in " + between(now, l.Through)
	case l.Bytes() > 0 || l.Counted.IsZero():
		return "unknown"
	}
	return "-"
}
