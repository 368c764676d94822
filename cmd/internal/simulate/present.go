package simulate

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"databelt.dev/databelt/cmd/internal/chart"
	"databelt.dev/databelt/internal/units"
)

func formatSeconds(seconds float64) string {
	return units.FormatDuration(time.Duration(seconds * float64(time.Second)))
}

// offScale is the temperature beyond which the model, which is linear, means nothing.
const offScale = 150

func formatCelsius(celsius float64) string {
	if celsius == offScale {
		return fmt.Sprintf("≥%d °C", offScale)
	}
	return fmt.Sprintf("%.0f °C", celsius)
}

func (r *Report) headline() string {
	return fmt.Sprintf("Simulated: %d workflows on %d nodes, over %s from %s", r.Workflows, r.Nodes, formatSeconds(r.Seconds), r.Start.UTC().Format(time.RFC3339))
}

// Print writes the report as a table.
func (r *Report) Print(w io.Writer) error {
	fmt.Fprintf(w, "%s\nSteps: %s\n\n", r.headline(), strings.Join(r.Steps, ", "))
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SCHEDULER\tPOLICY\tFINISHED\tHANDOFF\tP99\tIN SLO\tPOSSIBLE\tLATENCY\tBROKEN\tPEAK\tOVERHEATED")
	for _, result := range r.Results {
		handoffs, latency, peak := "-\t-\t-\t-", "-", "-"
		if result.Handoffs > 0 {
			handoffs = fmt.Sprintf("%s\t%s\t%.1f%%\t%.1f%%", formatSeconds(result.Handoff.Mean), formatSeconds(result.Handoff.P99), 100*result.WithinSLO, 100*result.Possible)
		}
		if result.Finished > 0 {
			latency = formatSeconds(result.Latency)
		}
		if result.PeakCelsius != 0 {
			peak = formatCelsius(min(result.PeakCelsius, offScale))
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%d\t%s\t%d\n", result.Scheduler, result.Policy, result.Finished, handoffs, latency, result.Broken, peak, result.Overheated)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprint(w, `
HANDOFF is the mean time until a step's node has all its inputs. POSSIBLE is the share of handoffs that some
node could have had in time. LATENCY is the links' delay in one workflow. BROKEN counts transfers that lost a link.
`)
	return err
}

// Charts returns SVG pictures by file name.
func (r *Report) Charts() map[string][]byte {
	note := r.headline()
	handoffs := chart.Lines{
		Title: "Handoff time by policy", Note: note, X: chart.Axis{Label: "percentile"},
		Y: chart.Axis{Label: "handoff, where not local", Log: true, Format: formatSeconds},
	}
	slo := chart.Bars{
		Title: "Handoffs within the SLO", Note: note, XLabel: "policy", Y: chart.Axis{Label: "percent"},
		Series: []chart.Bar{{Name: "achieved"}, {Name: "possible"}},
	}
	latency := chart.Bars{
		Title: "Network latency of a workflow", Note: note, XLabel: "scheduler", Y: chart.Axis{Label: "ms"},
		Series: []chart.Bar{{Name: "all inputs"}, {Name: "from step to step"}},
	}
	heat := chart.Bars{
		Title: "Peak temperature of a satellite", Note: note, XLabel: "scheduler",
		Y: chart.Axis{Label: "by the model", Format: formatCelsius}, Series: []chart.Bar{{}},
	}
	for _, result := range r.Results {
		if result.Scheduler == r.Results[0].Scheduler && result.Handoffs > 0 {
			line := chart.Line{Name: string(result.Policy)}
			for percent := range 101 {
				line.Points = append(line.Points, chart.Point{X: float64(percent), Y: percentile(result.handoffs, percent)})
			}
			handoffs.Series = append(handoffs.Series, line)
			addGroup(&slo, string(result.Policy), 100*result.WithinSLO, 100*result.Possible)
		}
		if result.Policy == r.Results[0].Policy && result.Finished > 0 {
			addGroup(&latency, string(result.Scheduler), 1000*result.Latency, 1000*result.ChainLatency)
			addGroup(&heat, string(result.Scheduler), min(result.PeakCelsius, offScale))
		}
	}
	return map[string][]byte{"handoff.svg": handoffs.SVG(), "slo.svg": slo.SVG(), "latency.svg": latency.SVG(), "temperature.svg": heat.SVG()}
}

func addGroup(bars *chart.Bars, name string, values ...float64) {
	bars.Groups = append(bars.Groups, name)
	for i, value := range values {
		bars.Series[i].Values = append(bars.Series[i].Values, value)
	}
}

// ProgressBar returns a progress function for Run that draws on a terminal, and one that erases the bar.
func ProgressBar(terminal io.Writer) (progress func(done, total int), erase func()) {
	const width, clearLine = 30, "\r\x1b[K"
	shown := -1
	return func(done, total int) {
		if percent := 100 * done / total; percent != shown {
			shown = percent
			fmt.Fprintf(terminal, "%s[%-*s] %3d%%  simulating", clearLine, width, strings.Repeat("=", width*done/total), percent)
		}
	}, func() { fmt.Fprint(terminal, clearLine) }
}
