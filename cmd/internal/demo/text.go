package demo

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement/orbit"
)

// Introduce says what is about to run, and on what.
func (d *Demo) Introduce(w io.Writer) {
	in, st := d.inputs, d.stage
	fmt.Fprintf(w, "Flood rescue on %d real nodes in this process. The links between them are emulated.\n\n", len(st.nodeNames()))
	origin := func(file, madeUp string) string {
		if file == "" {
			return madeUp
		}
		return fmt.Sprintf("from %q", file)
	}
	frames := fmt.Sprintf("%d, %s", in.batch.Frames, origin(in.files.Frames, "synthetic"))
	if in.files.Frames != "" && in.batch.Placed {
		frames += ", at made-up positions"
	}
	var table lab.Table
	table.Add("Frames", frames)
	table.Add("Radar", fmt.Sprintf("%s, around %.2f, %.2f", origin(in.files.Radar, "synthetic"), in.centre.Latitude, in.centre.Longitude))
	table.Add("Orbits", fmt.Sprintf("%s, %s", plural(len(st.sky.elements), "moving satellite"), origin(in.files.Orbits, "synthetic ("+st.sky.madeUp+")")))
	if st.sky.madeUp == "" {
		table.Add("", "with the clock shifted to a pass at "+st.pass.start.UTC().Format(time.DateTime)+" UTC")
	}
	edge := "edge at the scene"
	if st.pass.moved {
		edge = fmt.Sprintf("edge at %.0f, %.0f, as no pass over the scene was found", st.pass.site.Lat, st.pass.site.Lon)
	}
	cloud := "cloud beside it"
	if st.cloud.name != "" {
		cloud = "cloud in " + st.cloud.name
	}
	table.Add("Nodes", edge+"; "+cloud+"; overhead: "+strings.Join(st.satelliteLabels(), ", "))
	table.Print(w, "ll")
}

func (st *stage) satelliteLabels() (labels []string) {
	for _, satellite := range st.satellites {
		label := satellite.Name
		if st.sky.madeUp == "" {
			i := slices.IndexFunc(st.sky.elements, func(e orbit.Elements) bool { return e.Catalog == satellite.Catalog })
			label += fmt.Sprintf(" %q", cmp.Or(st.sky.elements[i].Name, fmt.Sprint(satellite.Catalog)))
		}
		labels = append(labels, label)
	}
	return labels
}

// Print writes the handoffs and what the workflow found.
func (r *Result) Print(w io.Writer) {
	fmt.Fprintf(w, "\nHandoffs, from the first byte written to the last byte read, against an SLO of %s:\n\n", milliseconds(r.SLOSeconds))
	r.handoffTable().Print(w, "llrlrlrl")
	fmt.Fprint(w, "\n  successor sends each state straight to the next step's node; central stores it in the cloud first.\n\n")

	var table lab.Table
	for _, h := range r.Handoffs {
		if h.FusedWith != "" {
			table.Add("Fusion", fmt.Sprintf("%s and %s ran in one call on %s, with one read and one write", h.FusedWith, h.Step, h.Node))
		}
	}
	if p := r.Prefetch; p != nil {
		when := milliseconds(p.LeadSeconds) + " before"
		if p.LeadSeconds < 0 {
			when = milliseconds(-p.LeadSeconds) + " after"
		}
		table.Add("Prefetch", fmt.Sprintf("the radar scene (%s) came from %s to %s %s that call began", units.FormatSize(p.Bytes), p.From, p.Node, when))
	}
	table.Add("Result", r.findings())
	if len(r.Files) > 0 {
		table.Add("Saved", strings.Join(r.Files, ", "))
	}
	table.Print(w, "ll")
}

func (r *Result) handoffTable() lab.Table {
	table := lab.Table{{"STEP", "NODE", "SIZE", "KEY", "SUCCESSOR", "", "CENTRAL", ""}}
	verdict := map[bool]string{true: "met", false: "missed"}
	var total, centralTotal float64
	for i, h := range r.Handoffs {
		central := r.Central.Handoffs[i]
		total, centralTotal = total+wholeMilliseconds(h.Seconds), centralTotal+wholeMilliseconds(central.Seconds)
		if h.FusedWith != "" {
			table.Add(h.Step, h.Node, "-", "(fused, in memory)", "-", "", "-", "")
			continue
		}
		table.Add(h.Step, h.From+" → "+h.Node, units.FormatSize(h.Bytes), shortKey(h.Key),
			milliseconds(h.Seconds), verdict[h.MeetsSLO], milliseconds(central.Seconds), verdict[central.MeetsSLO])
	}
	table.Add("total", "", "", "", fmt.Sprintf("%.0f ms", total), "", fmt.Sprintf("%.0f ms", centralTotal), "")
	return table
}

func shortKey(key string) string {
	const shownOfID = 6
	if key == "" {
		return "(small, sent inline)"
	}
	return key[:min(len(key), strings.LastIndex(key, ":")+1+shownOfID)] + "…"
}

func (r *Result) findings() string {
	people := fmt.Sprintf("%d people", r.People)
	if r.People == 1 {
		people = "1 person"
	}
	water := "the radar scene has no data"
	if r.WaterFraction != nil {
		water = fmt.Sprintf("%.1f%% of the scene is water", 100**r.WaterFraction)
	}
	return fmt.Sprintf("%s found in %s (%d more dropped as unusable); %s", people, plural(r.FramesSearched, "frame"), r.FramesDropped, water)
}

func plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

// wholeMilliseconds rounds up, so that no miss is shown with the SLO's own figure.
func wholeMilliseconds(seconds float64) float64 { return math.Ceil(math.Round(seconds*1e9) / 1e6) }

func milliseconds(seconds float64) string { return fmt.Sprintf("%.0f ms", wholeMilliseconds(seconds)) }
