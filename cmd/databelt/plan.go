package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
)

type planFlags struct {
	paths                           []string
	from, to, size, slo, policy, at string
	all, asJSON                     bool
}

// planQuestion is the flags, read and checked.
type planQuestion struct {
	doc      *routes.Document
	snapshot *placement.Snapshot
	request  placement.Request
}

func planCommand() *cobra.Command {
	var flags planFlags
	cmd := &cobra.Command{
		Use:   "plan -f PATH... --from NODE [--to NODE] --size SIZE",
		Short: "Explain where a state would be held, or where each step of a workflow would run",
		Long: `Plan decides as a node would, on the Topology among the manifests, and contacts nothing.

With --to it holds the election for one handoff, which runs from the producer's
first byte to the consumer's last: the state is stored on the elected node, then
read from there. Without --to it places every Trigger, for a workflow that starts
on --from, and says why each other node was refused.

A missed SLO is a result and exits with 0. If no route carries the whole state to
the subscriber, or no node can take a step, plan exits with 1.`,
		Example: `  databelt plan -f topology.yaml --from edge --to cloud --size 10MB
  databelt plan -f topology.yaml --from edge --to cloud --size 64KiB --slo 60ms --policy path --json
  databelt plan -f topology.yaml -f workflow.yaml --from edge --size 2MB --at 2026-07-24T12:00:00Z`,
		RunE: func(cmd *cobra.Command, more []string) error {
			flags.paths = append(flags.paths, more...)
			if err := refuseEmpty(cmd, "to", "slo", "at"); err != nil {
				return err
			}
			if flags.to == "" && cmd.Flags().Changed("policy") {
				return badInput(errors.New("--policy is for one handoff, so it needs --to"))
			}
			q, err := flags.question(cmd.ErrOrStderr())
			if err != nil {
				return badInput(err)
			}
			if flags.to == "" {
				return flags.placeWorkflow(cmd.OutOrStdout(), q)
			}
			return flags.elect(cmd.OutOrStdout(), q)
		},
	}
	cmd.Flags().StringArrayVarP(&flags.paths, "filename", "f", nil, "a manifest file or a folder of them (repeatable)")
	cmd.Flags().StringVar(&flags.from, "from", "", "the node that has the state")
	cmd.Flags().StringVar(&flags.to, "to", "", "the subscriber's node; without it, the whole workflow is placed")
	cmd.Flags().StringVar(&flags.size, "size", "", "the size of each state, such as 10MB")
	cmd.Flags().StringVar(&flags.slo, "slo", "", "the handoff time to meet, such as 60ms")
	cmd.Flags().StringVar(&flags.policy, "policy", string(placement.Successor), "successor, path, random or central")
	cmd.Flags().StringVar(&flags.at, "at", "", atUsage)
	cmd.Flags().BoolVar(&flags.all, "all", false, "list every node for each step of a workflow")
	cmd.Flags().BoolVar(&flags.asJSON, "json", false, "print JSON")
	for _, name := range []string{"filename", "from", "size"} {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
	return cmd
}

func (f *planFlags) question(stderr io.Writer) (*planQuestion, error) {
	size, slo, err := parseSizeAndSLO(f.size, f.slo)
	if err != nil {
		return nil, err
	}
	policy, err := knative.ParsePolicy(f.policy)
	if err != nil {
		return nil, flagError("policy", err)
	}
	at, err := parseAt(f.at)
	if err != nil {
		return nil, err
	}
	doc, warnings, err := manifest.Study(f.paths, at, f.to == "")
	if printWarnings(stderr, warnings); err != nil {
		return nil, err
	}
	model, err := placement.Prepare(doc.Topology)
	if err == nil {
		err = cmp.Or(checkNodes(model, "from", f.from), checkNodes(model, "to", cmp.Or(f.to, f.from)))
	}
	if err != nil {
		return nil, err
	}
	// The time seeds the draw, so that --at makes a random plan repeatable.
	return &planQuestion{doc, model.At(at), placement.Request{
		Policy: policy, Source: f.from, Subscriber: f.to, Last: f.to, Size: size, SLO: slo,
		Seed: uint64(at.UnixNano()), Margin: placement.NodeMargin,
	}}, nil
}

func flagError(flag string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("--%s: %w", flag, err)
}

func parseSizeAndSLO(sizeText, sloText string) (size int64, slo time.Duration, err error) {
	if size, err = units.ParseSize(sizeText); err != nil {
		return 0, 0, flagError("size", err)
	}
	slo, err = units.ParseDuration(cmp.Or(sloText, "0s"))
	return size, slo, flagError("slo", err)
}

func checkNodes(model *placement.Model, flag string, names ...string) error {
	nodes := knative.NewNodes(placement.Topology{Nodes: model.Nodes()})
	for _, name := range names {
		if err := nodes.CheckKnown(name); err != nil {
			return flagError(flag, err)
		}
	}
	return nil
}

func printWarnings(stderr io.Writer, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(stderr, "warning:", warning)
	}
}

func (f *planFlags) elect(w io.Writer, q *planQuestion) error {
	decision := q.snapshot.Compute(q.request)
	if !arrives(decision) {
		return q.explainNoRoute(decision)
	}
	if f.asJSON {
		return printJSON(w, electionJSON(q.request, decision))
	}
	return printElection(w, q.snapshot, q.request, decision)
}

func arrives(d placement.Decision) bool { return d.Reachable || !d.Arrive.IsZero() }

// explainNoRoute asks again for a piece of the state, as a node does before it gives up.
func (q *planQuestion) explainNoRoute(whole placement.Decision) error {
	r := q.request
	piece := q.snapshot.Compute(placement.Request{Source: r.Source, Subscriber: r.Subscriber, Margin: r.Margin})
	if !arrives(piece) {
		return fmt.Errorf("no route leads from %s to %s, so the state would wait on %s: %s", r.Source, r.Subscriber, whole.Node, whole.Reason)
	}
	return fmt.Errorf("no route from %s to %s stays up long enough for %s: a node would send it in pieces, and plan cannot tell when the last would arrive",
		r.Source, r.Subscriber, units.FormatSize(r.Size))
}

func electionJSON(request placement.Request, d placement.Decision) any {
	return struct {
		Node     string           `json:"node"`
		Path     []string         `json:"path"`
		Seconds  float64          `json:"seconds"`
		MeetsSLO bool             `json:"meetsSLO"`
		Policy   placement.Policy `json:"policy"`
		Reason   string           `json:"reason"`
		Leave    time.Time        `json:"leave,omitzero"`
		Arrive   time.Time        `json:"arrive,omitzero"`
	}{d.Node, d.Path, d.Handoff.Seconds(), d.MeetsSLO, request.Policy, d.Reason, d.Leave, d.Arrive}
}

func printElection(w io.Writer, snapshot *placement.Snapshot, request placement.Request, d placement.Decision) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "Node\t%s: %s\n", d.Node, d.Reason)
	if d.Reachable {
		store, _ := snapshot.Follow(d.Path, request.Size)
		read, _ := snapshot.LastingRoute(d.Node, request.Subscriber, request.Size, store.Time(request.Size)+request.Margin)
		fmt.Fprintf(table, "Store\t%s\nRead\t%s\n", describeTransfer(store, request.Size), describeTransfer(read, request.Size))
	} else {
		fmt.Fprintf(table, "Store\t%s, leaving at %s\n", strings.Join(d.Path, " → "), d.Leave.Format(time.RFC3339))
		fmt.Fprintf(table, "Arrives\ton %s at %s\n", request.Subscriber, d.Arrive.Format(time.RFC3339))
	}
	fmt.Fprintf(table, "Handoff\t%s for %s", units.FormatDuration(d.Handoff), units.FormatSize(request.Size))
	if !d.MeetsSLO {
		fmt.Fprintf(table, ", which misses the SLO of %s by %s", units.FormatDuration(request.SLO), units.FormatDuration(d.Handoff-request.SLO))
	} else if request.SLO > 0 {
		fmt.Fprintf(table, ", which meets the SLO of %s", units.FormatDuration(request.SLO))
	}
	fmt.Fprintln(table)
	return table.Flush()
}

func describeTransfer(route placement.Route, size int64) string {
	path := strings.Join(route.Path, " → ")
	switch {
	case len(route.Path) == 1:
		return "local"
	case route.Bandwidth == 0:
		return path + " (the topology gives no speed)"
	}
	return fmt.Sprintf("%s in %s (%s latency, %s at the narrowest)", path,
		units.FormatDuration(route.Time(size)), units.FormatDuration(route.Latency), units.FormatRate(route.Bandwidth))
}
