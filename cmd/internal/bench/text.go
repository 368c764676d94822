package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/units"
)

func formatSeconds(seconds float64) string {
	if seconds < 1 {
		return fmt.Sprintf("%.0f ms", math.Ceil(1000*seconds))
	}
	return fmt.Sprintf("%.2f s", seconds)
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func (r *Report) conditions() string {
	return fmt.Sprintf("Real nodes in one process, over emulated links; %s store; %s, %d CPUs", r.Store, r.System, r.CPUs)
}

// Print writes the tables of the suites that ran, and then the targets.
func (r *Report) Print(w io.Writer) {
	fmt.Fprintf(w, "%s. The run took %.0f s.\n", r.conditions(), r.Seconds)
	section := func(title string, table lab.Table, align string) {
		if len(table) > 1 {
			fmt.Fprintf(w, "\n%s\n\n", title)
			table.Print(w, align)
		}
	}
	const chainColumns = "rlrrrrrrrrr"
	section("Chain: four steps on "+strings.Join(chainNodes, ", ")+", one workflow at a time", chainTable(r.Chain), chainColumns)
	section("Parallel: the same chain, with workflows started together", chainTable(r.Parallel), chainColumns)
	r.printLegend(w)
	for _, cases := range [][]ChainCase{r.Chain, r.Parallel} {
		if len(cases) > 0 {
			heaviest := slices.DeleteFunc(slices.Clone(cases), func(c ChainCase) bool { return c.load() != cases[len(cases)-1].load() })
			section("Workflow time at "+heaviest[0].load(), barTable(heaviest), "lrl")
			section("Bytes on each link that states crossed, at "+heaviest[0].load(), linkTable(heaviest), "lr"+strings.Repeat("r", len(heaviest)))
		}
	}
	if len(r.Fusion) > 0 {
		section("Fusion: steps on one node that each read and write "+units.FormatSize(r.Fusion[0].Bytes), fusionTable(r.Fusion), "rrrrrr")
		fmt.Fprint(w, "\n  CALLS are a workflow's calls to the store (of which reads, writes). TIME is in state handling.\n")
	}
	if len(r.Prefetch) > 0 {
		c := r.Prefetch[0]
		title := fmt.Sprintf("Prefetch: a step needs a named state of %s, whose wire time is %s", units.FormatSize(c.Bytes), formatSeconds(c.WireSeconds))
		section(title, prefetchTable(r.Prefetch), "lrrr")
	}
	targets := lab.Table{{"", "TARGET", "WORST MEASURED"}}
	for _, t := range r.Targets {
		targets.Add(map[bool]string{true: "met", false: "MISSED"}[t.Met], t.Goal, t.Detail)
	}
	section("Targets (those of the chain are for successor)", targets, "lll")
	if len(r.Disturbed) > 0 {
		fmt.Fprintf(w, "\nWarning: %d of the chain's %d cases took much longer than their links need, such as %s.\n"+
			"That distorts the comparison. Run again on an idle machine, or with a lower --side-by-side.\n", len(r.Disturbed), len(r.Chain), r.Disturbed[0])
	}
}

func (r *Report) printLegend(w io.Writer) {
	handoffs, outOfReach := 0, 0
	for _, c := range slices.Concat(r.Chain, r.Parallel) {
		handoffs, outOfReach = handoffs+c.Handoffs, outOfReach+c.SLOOutOfReach
	}
	if handoffs == 0 {
		return
	}
	fmt.Fprintf(w, "\n  A handoff is a WRITE, until the state is whole on its holder, and a READ. Times are means.\n"+
		"  BUSY is the narrowest link's time sending, over the time in which a state was due to cross it.\n"+
		"  The SLO is %s. For %d of the %d handoffs, the wire time alone is above it.\n", formatSeconds(r.SLOSeconds), outOfReach, handoffs)
}

func chainTable(cases []ChainCase) lab.Table {
	table := lab.Table{{"LOAD", "POLICY", "WORKFLOW", "WRITE", "READ", "WORKFLOWS/S", "MB/S", "HOPS/READ", "LOCAL", "SLO MISSES", "BUSY"}}
	for i, c := range cases {
		load := c.load()
		if i > 0 && cases[i-1].load() == load {
			load = ""
		}
		table.Add(load, string(c.Policy), formatSeconds(c.WorkflowSeconds), formatSeconds(c.WriteSeconds), formatSeconds(c.ReadSeconds),
			fmt.Sprintf("%.3f", c.WorkflowsPerSecond), fmt.Sprintf("%.1f", c.BytesPerSecond/megabyte), fmt.Sprintf("%.1f", c.HopsPerRead),
			percent(float64(c.LocalReads)/float64(c.Handoffs)), fmt.Sprintf("%d/%d", c.SLOMisses, c.Handoffs), percent(c.Narrowest.busyShare()))
	}
	return table
}

func barTable(cases []ChainCase) (table lab.Table) {
	const width = 60
	longest := 0.0
	for _, c := range cases {
		longest = max(longest, c.WorkflowSeconds)
	}
	for _, c := range cases {
		table.Add(string(c.Policy), formatSeconds(c.WorkflowSeconds), strings.Repeat("█", int(math.Round(width*c.WorkflowSeconds/longest))))
	}
	return table
}

func linkTable(cases []ChainCase) lab.Table {
	heading, links := []string{"LINK", "RATE"}, map[string]LinkUse{}
	var names []string
	for _, c := range cases {
		heading = append(heading, strings.ToUpper(string(c.Policy)))
		for _, use := range c.Links {
			if use.WorkSeconds > 0 {
				links[use.name()], names = use, append(names, use.name())
			}
		}
	}
	slices.Sort(names)
	table := lab.Table{heading}
	for _, name := range slices.Compact(names) {
		row := []string{name, units.FormatRate(links[name].BitsPerSecond)}
		for _, c := range cases {
			bytes := "-"
			if i := slices.IndexFunc(c.Links, func(use LinkUse) bool { return use.name() == name }); i >= 0 {
				bytes = units.FormatSize(c.Links[i].Bytes)
			}
			row = append(row, bytes)
		}
		table.Add(row...)
	}
	return table
}

func fusionTable(cases []FusionCase) lab.Table {
	calls := func(c StorageCalls) string { return fmt.Sprintf("%d (%d, %d)", c.Total, c.Reads, c.Writes) }
	table := lab.Table{{"DEPTH", "CALLS FUSED", "CALLS UNFUSED", "TIME FUSED", "TIME UNFUSED", "SAVED"}}
	for _, c := range cases {
		table.Add(strconv.Itoa(c.Depth), calls(c.Fused.Calls), calls(c.Unfused.Calls),
			formatSeconds(c.Fused.Seconds), formatSeconds(c.Unfused.Seconds), percent(c.saving()))
	}
	return table
}

func prefetchTable(cases []PrefetchCase) lab.Table {
	table := lab.Table{{"PREFETCH", "PREDECESSOR RUNS", "WAIT FOR THE STATE", "UNTIL IT IS READ"}}
	for _, c := range cases {
		table.Add(map[bool]string{true: "on", false: "off"}[c.Prefetch],
			formatSeconds(c.PredecessorSeconds), formatSeconds(c.WaitSeconds), formatSeconds(c.ReadySeconds))
	}
	return table
}

// ShowProgress keeps one line of a terminal up to date. erase removes it.
func ShowProgress(terminal io.Writer) (progress Progress, erase func()) {
	const eraseLine, width = "\r\x1b[K", 20
	return func(done, total int, running []string) {
		now := strings.Join(running[:min(len(running), 1)], "")
		if len(running) > 1 {
			now += fmt.Sprintf(" and %d more", len(running)-1)
		}
		fmt.Fprintf(terminal, "%s[%-*s] %d/%d  %s", eraseLine, width, strings.Repeat("=", width*done/total), done, total, now)
	}, func() { fmt.Fprint(terminal, eraseLine) }
}
