package bench

import (
	"encoding/json"
	"slices"
	"strconv"

	"databelt.dev/databelt/cmd/internal/chart"
	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/units"
)

// Save writes the report and a chart for each suite into a folder, and returns their paths.
func (r *Report) Save(folder string) ([]string, error) {
	figures, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return nil, err
	}
	files := []lab.File{{Name: "bench.json", Data: append(figures, '\n')}}
	for _, suite := range []struct {
		name string
		bars chart.Bars
	}{
		{ChainSuite, policyBars(r.Chain, "Workflow time of a four-step chain", "payload", "seconds",
			func(c ChainCase) float64 { return c.WorkflowSeconds })},
		{ParallelSuite, policyBars(r.Parallel, "Throughput of parallel workflows", "workflows × payload", "workflows a second",
			func(c ChainCase) float64 { return c.WorkflowsPerSecond })},
		{FusionSuite, fusionBars(r.Fusion)},
		{PrefetchSuite, prefetchBars(r.Prefetch)},
	} {
		if suite.bars.Note = r.conditions(); len(suite.bars.Groups) > 0 {
			files = append(files, lab.File{Name: suite.name + ".svg", Data: suite.bars.SVG()})
		}
	}
	return lab.Save(folder, files...)
}

func policyBars(cases []ChainCase, title, xLabel, yLabel string, value func(ChainCase) float64) chart.Bars {
	bars := chart.Bars{Title: title, XLabel: xLabel, Y: chart.Axis{Label: yLabel}}
	for _, c := range cases {
		if !slices.Contains(bars.Groups, c.load()) {
			bars.Groups = append(bars.Groups, c.load())
		}
		i := slices.IndexFunc(bars.Series, func(bar chart.Bar) bool { return bar.Name == string(c.Policy) })
		if i < 0 {
			i, bars.Series = len(bars.Series), append(bars.Series, chart.Bar{Name: string(c.Policy)})
		}
		bars.Series[i].Values = append(bars.Series[i].Values, value(c))
	}
	return bars
}

func fusionBars(cases []FusionCase) chart.Bars {
	bars := chart.Bars{XLabel: "steps", Y: chart.Axis{Label: "milliseconds"}, Series: []chart.Bar{{Name: fused}, {Name: unfused}}}
	for _, c := range cases {
		bars.Title = "Time in state handling on one node, at " + units.FormatSize(c.Bytes)
		bars.Groups = append(bars.Groups, strconv.Itoa(c.Depth))
		bars.Series[0].Values = append(bars.Series[0].Values, 1000*c.Fused.Seconds)
		bars.Series[1].Values = append(bars.Series[1].Values, 1000*c.Unfused.Seconds)
	}
	return bars
}

func prefetchBars(cases []PrefetchCase) chart.Bars {
	bars := chart.Bars{
		XLabel: "how long the predecessor runs", Y: chart.Axis{Label: "milliseconds after it ends"},
		Series: []chart.Bar{{Name: "the state has arrived"}, {Name: "the step has read it"}},
	}
	for _, c := range cases {
		bars.Title = "Wait for a named state of " + units.FormatSize(c.Bytes)
		group := formatSeconds(c.PredecessorSeconds)
		if !c.Prefetch {
			group += ", no prefetch"
		}
		bars.Groups = append(bars.Groups, group)
		bars.Series[0].Values = append(bars.Series[0].Values, 1000*c.WaitSeconds)
		bars.Series[1].Values = append(bars.Series[1].Values, 1000*c.ReadySeconds)
	}
	return bars
}
