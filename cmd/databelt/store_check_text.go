package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/storecheck"
)

func counted(count int, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}

func describeReport(r *storecheck.Report, repair bool) string {
	var text strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) }
	for _, finding := range r.Damage {
		if line("%s: %s", finding.Where, finding.Problem); finding.Identity != (record.Identity{}) {
			line("    %s", finding.Identity)
		}
	}
	inStore, payloads := r.Findings[storecheck.File]+r.Findings[storecheck.Record], r.Findings[storecheck.Payload]
	if more := inStore + payloads - len(r.Damage); more > 0 {
		line("... and %d more", more)
	}
	if r.Damaged() {
		line("")
	}
	line("Whole: %s and %s.", counted(r.Records, "record"), counted(r.Payloads, "payload"))
	switch {
	case r.LostAtLeast && r.Lost == 0:
		line("Lost: the store no longer says how many records it had.")
	case r.LostAtLeast:
		line("Lost: at least %s.", counted(r.Lost, "record"))
	case inStore > 0:
		line("Lost: %s.", counted(r.Lost, "record"))
	}
	for _, place := range slices.Sorted(maps.Keys(r.LostFrom)) {
		kind, name, _ := strings.Cut(place, " ")
		line("    %d from %s %q", r.LostFrom[place], kind, name)
	}
	if r.Doubtful > 0 {
		line("In doubt: %s that may have been delivered already. A repair keeps these as dead letters.", counted(r.Doubtful, "event"))
	}
	if r.Format == queue.Format1 || r.Format == queue.FormatMigrating {
		line("Records from the first release have no checksum until a node has upgraded the store.")
	}
	if payloads > 0 {
		line("The node fetches another copy of a damaged payload. If there is none, the event becomes a dead letter.")
	}
	if r.SetAside != "" {
		line("Set aside in %s", r.SetAside)
	}
	switch {
	case r.Repaired:
		line("The store is repaired. Start the node.")
	case !r.Damaged():
		line("No damage found.")
	case inStore > 0 && !repair:
		line("To save the rest, run: databelt store repair STORE")
	}
	return text.String()
}
