package adminapi

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/redact"
)

// DrainPath is about the node that is asked, and no other. POST starts a drain, GET follows it and DELETE cancels it.
const DrainPath = "/_api/v1/drain"

// Drain is the answer at DrainPath.
type Drain struct {
	Node string `json:"node"`
	dataplane.DrainStatus
}

// Drain makes a request at DrainPath.
func (c *Client) Drain(ctx context.Context, method string) (drain Drain, err error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	err = c.do(ctx, method, DrainPath, nil, &drain)
	return drain, err
}

// Counts returns how many things have gone to other nodes, and how many are left.
func (d Drain) Counts() (passed, left int) {
	for _, count := range d.Passed {
		passed += count
	}
	for _, each := range d.Left {
		left += each.Count
	}
	return passed, left
}

// Print says what became of the node's work.
func (d Drain) Print(to io.Writer) error {
	for _, node := range slices.Sorted(maps.Keys(d.Passed)) {
		fmt.Fprintf(to, "Deliveries and dead letters passed to node %s: %d.\n", redact.Printable(node), d.Passed[node])
	}
	switch node := redact.Printable(d.Node); {
	case !d.Draining:
		fmt.Fprintf(to, "Node %s takes events.\n", node)
	case d.Empty:
		fmt.Fprintf(to, "Node %s is empty. You can stop it, and take it out of the Topology.\n", node)
	}
	var rows [][]string
	for _, each := range d.Left {
		rows = append(rows, []string{strconv.Itoa(each.Count), each.Kind, each.Of, each.Why})
	}
	return (&Table{To: to, Header: []string{"LEFT", "KIND", "OF", "WHY"}}).Print(rows)
}
