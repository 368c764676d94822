package manifest

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/placement"
)

type (
	linkSpec struct {
		From      string            `json:"from"`
		To        string            `json:"to"`
		Latency   *duration         `json:"latency"`
		Bandwidth rate              `json:"bandwidth"`
		OneWay    bool              `json:"oneWay"`
		Windows   []windowSpec      `json:"windows"`
		Addresses map[string]string `json:"addresses"`
	}
	windowSpec struct {
		Opens  instant `json:"opens"`
		Closes instant `json:"closes"`
	}
)

func (r rate) positive(o *object, field string) float64 {
	if r < 1 {
		o.fail(field, "a rate of at least 1bps is required, such as 80Mbps")
	}
	return float64(r)
}

func buildLinks(o *object, specs []linkSpec, known knative.Nodes, nodes map[string]placement.Node) []placement.Link {
	var links []placement.Link
	// Links between the same two nodes are told apart by where they dial.
	type end struct{ node, address string }
	directions := map[[2]end]int{}
	for i, spec := range specs {
		field := fmt.Sprintf("spec.links[%d]", i)
		o.check(field+".from", known.CheckKnown(spec.From))
		o.check(field+".to", known.CheckKnown(spec.To))
		if spec.From == spec.To && spec.To != "" {
			o.fail(field+".to", "a link joins two different nodes")
		}
		link := placement.Link{From: spec.From, To: spec.To, Bandwidth: spec.Bandwidth.positive(o, field+".bandwidth"), OneWay: spec.OneWay}
		if spec.Latency == nil {
			o.fail(field+".latency", "a latency is required, such as 5ms")
		} else {
			link.Latency = time.Duration(*spec.Latency)
		}

		if !readAddresses(o, field+".addresses", spec.Addresses, &link, nodes) {
			continue
		}

		from := end{link.From, cmp.Or(link.FromAddress, nodes[link.From].Address)}
		to := end{link.To, cmp.Or(link.ToAddress, nodes[link.To].Address)}
		forth, back := [2]end{from, to}, [2]end{to, from}
		first, repeated := directions[forth]
		if !repeated && !link.OneWay {
			first, repeated = directions[back]
			directions[back] = i
		}
		directions[forth] = i
		if repeated {
			o.fail(field, "spec.links[%d] already joins %s and %s; a link runs both ways unless it has oneWay: true, and a second link needs other addresses", first, link.From, link.To)
		}
		links = append(links, inWindows(o, field+".windows", link, spec.Windows)...)
	}
	return links
}

// inWindows returns one link for each time that it is up. Windows that touch or
// overlap become one, since a transfer may run across them.
func inWindows(o *object, field string, link placement.Link, windows []windowSpec) []placement.Link {
	if windows == nil {
		return []placement.Link{link}
	}
	if len(windows) == 0 {
		o.fail(field, "with no window the link would never be up; remove the link, or remove windows to keep it up for good")
	}
	var links []placement.Link
	for i, w := range windows {
		link.Opens, link.Closes = time.Time(w.Opens), time.Time(w.Closes)
		switch field := fmt.Sprintf("%s[%d]", field, i); {
		case link.Opens.IsZero() && link.Closes.IsZero() && !o.refused[field+".opens"]:
			o.fail(field+".closes", "a window needs opens, closes or both")
		case !link.Closes.IsZero() && !link.Closes.After(link.Opens):
			o.fail(field+".closes", "it must be later than opens")
		}
		links = append(links, link)
	}
	slices.SortStableFunc(links, func(a, b placement.Link) int { return a.Opens.Compare(b.Opens) })
	var joined []placement.Link
	for _, next := range links {
		last := len(joined) - 1
		switch {
		case last < 0 || !joined[last].Closes.IsZero() && next.Opens.After(joined[last].Closes):
			joined = append(joined, next)
		case next.Closes.IsZero() || !joined[last].Closes.IsZero() && next.Closes.After(joined[last].Closes):
			joined[last].Closes = next.Closes
		}
	}
	return joined
}
