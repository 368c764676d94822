package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"databelt.dev/databelt/cmd/internal/simulate/workload"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
)

// shownVerdicts is how many nodes of each outcome a step lists, without --all.
const shownVerdicts = 3

func (f *planFlags) placeWorkflow(w io.Writer, q *planQuestion) error {
	if len(q.doc.Triggers) == 0 {
		return badInput(errors.New("give --to for one handoff, or manifests with Triggers for a whole workflow"))
	}
	work, err := workload.Of(q.doc, q.request.Size)
	if err != nil {
		return badInput(err)
	}
	if f.slo != "" {
		work.SetSLO(q.request.SLO)
	}
	plan, err := q.snapshot.Place(placement.Workflow{Steps: work.From(f.from), Explain: true}, nil)
	if err != nil {
		return badInput(err)
	}
	if f.asJSON {
		err = printJSON(w, workflowJSON(plan))
	} else {
		err = printWorkflowPlan(w, plan, f.all)
	}
	if last := plan.Steps[len(plan.Steps)-1]; err == nil && !plan.Complete {
		return fmt.Errorf("no node was found for %s: %s", last.Name, last.Reason)
	}
	return err
}

type verdictJSON struct {
	Node        string            `json:"node"`
	Refusal     placement.Refusal `json:"refusal,omitempty"`
	Reason      string            `json:"reason"`
	Seconds     *float64          `json:"seconds,omitempty"`
	PeakCelsius float64           `json:"peakCelsius,omitempty"`
	Start       time.Time         `json:"start,omitzero"`
}

func couldRun(v placement.Verdict) bool { return v.Refusal == "" || v.Refusal == placement.RefusedSLO }

func workflowJSON(plan placement.Plan) any {
	type stepJSON struct {
		Name string `json:"name"`
		verdictJSON
		MeetsSLO   bool          `json:"meetsSLO"`
		Candidates []verdictJSON `json:"candidates"`
	}
	convert := func(v placement.Verdict) verdictJSON {
		converted := verdictJSON{Node: v.Node, Refusal: v.Refusal, Reason: v.Reason, PeakCelsius: v.Peak, Start: v.Run.Start}
		if couldRun(v) {
			converted.Seconds = new(v.Handoff.Seconds())
		}
		return converted
	}
	var steps []stepJSON
	for _, step := range plan.Steps {
		converted := stepJSON{Name: step.Name, verdictJSON: convert(step.Verdict), MeetsSLO: step.Refusal == ""}
		for _, candidate := range step.Candidates {
			converted.Candidates = append(converted.Candidates, convert(candidate))
		}
		steps = append(steps, converted)
	}
	return struct {
		Complete bool       `json:"complete"`
		Steps    []stepJSON `json:"steps"`
	}{plan.Complete, steps}
}

func printWorkflowPlan(w io.Writer, plan placement.Plan, all bool) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for i, step := range plan.Steps {
		if i > 0 {
			fmt.Fprintln(table)
		}
		if step.Node == "" {
			fmt.Fprintf(table, "%s has no node\n", step.Name)
		} else {
			fmt.Fprintf(table, "%s runs on %s: %s\n", step.Name, step.Node, describeVerdict(step.Verdict))
		}
		var outcomes []placement.Refusal
		others := map[placement.Refusal][]placement.Verdict{}
		for _, v := range step.Candidates {
			if v.Node == step.Node {
				continue
			}
			if others[v.Refusal] = append(others[v.Refusal], v); !slices.Contains(outcomes, v.Refusal) {
				outcomes = append(outcomes, v.Refusal)
			}
		}
		for _, outcome := range outcomes {
			label := "would do"
			if outcome != "" {
				label = "refused: " + string(outcome)
			}
			for i, v := range others[outcome] {
				if i == shownVerdicts && !all {
					fmt.Fprintf(table, "  \t…\tand %d more (--all lists them)\n", len(others[outcome])-i)
					break
				}
				fmt.Fprintf(table, "  %s\t%s\t%s\n", label, v.Node, describeVerdict(v))
			}
		}
	}
	return table.Flush()
}

func describeVerdict(v placement.Verdict) string {
	switch {
	case v.Refusal != "":
		return v.Reason
	case v.Peak == 0:
		return "handoff " + units.FormatDuration(v.Handoff)
	}
	return fmt.Sprintf("handoff %s, up to %.0f °C", units.FormatDuration(v.Handoff), v.Peak)
}
