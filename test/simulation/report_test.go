package simulation

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/activity"
)

// problem is a broken promise, about one workflow or none.
type problem struct {
	workflow *workflow
	text     string
}

// diary is what a failure's report is made from.
type diary struct {
	problems   []problem
	faults     []string
	roundBegan time.Time
	// log has the nodes' lines of this round.
	log []logLine
}

type logLine struct {
	node   string
	record slog.Record
}

func (r *run) startRound() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.roundBegan, r.log = time.Now(), nil
	r.noteFaultLocked("a round begins")
}

func (r *run) fail(w *workflow, format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failLocked(w, format, args...)
}

func (r *run) failLocked(w *workflow, format string, args ...any) {
	r.problems = append(r.problems, problem{w, r.clock(time.Now()) + " " + fmt.Sprintf(format, args...)})
}

func (r *run) failed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.problems) > 0
}

func (r *run) noteFault(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.noteFaultLocked(format, args...)
}

func (r *run) noteFaultLocked(format string, args ...any) {
	r.faults = append(r.faults, r.clock(time.Now())+" "+fmt.Sprintf(format, args...))
}

func (r *run) clock(at time.Time) string { return fmt.Sprintf("%8.3f", at.Sub(r.began).Seconds()) }

// observe keeps each workflow's trace, which unlike a node's own survives a kill.
func (r *run) observe(note activity.Note) {
	// Enough to show how a workflow got stuck, without filling memory while it is.
	const maxNotes = 200
	tookOver := note.Kind == activity.Waiting && strings.Contains(note.Detail, "the replica takes over")
	switch {
	case tookOver:
		r.counts.add(takeovers, 1)
	case note.Kind == activity.Fused:
		r.counts.add(fusedSteps, 1)
	case note.Kind == activity.Fetched && note.Detail == "":
		r.counts.add(fetches, 1)
	case note.Kind == activity.Attempted && r.firstNodes[note.Trigger] != "" && r.firstNodes[note.Trigger] != note.Node:
		r.counts.add(callsAfterMove, 1)
	}
	r.plan.layout.count(r.counts, note)
	if w := r.workflow(note.Workflow); w != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		if w.takenOver = w.takenOver || tookOver; len(w.notes) < maxNotes {
			w.notes = append(w.notes, &note)
		}
	}
}

// logHandler keeps a node's log in the diary, and formats it only for a report.
type logHandler struct{ host *host }

func (logHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (l logHandler) WithAttrs([]slog.Attr) slog.Handler             { return l }
func (l logHandler) WithGroup(string) slog.Handler                  { return l }

func (l logHandler) Handle(_ context.Context, record slog.Record) error {
	r := l.host.run
	r.mu.Lock()
	defer r.mu.Unlock()
	switch record.Message {
	case "a reply has no replica":
		l.host.lackedReplica = record.Time
	case "peer is out of reach":
		r.counts.add(cutsSeen, 1)
	case "refusing events until the store is back":
		r.counts.add(outagesSeen, 1)
	}
	r.log = append(r.log, logLine{l.host.name, record.Clone()})
	return nil
}

var noteKinds = strings.Fields("? accepted elected transferred fetched forwarded waiting attempted fused read handed-off " +
	"published joined finished dead-lettered stored freed unread received replayed sending expired")

func (r *run) report() string {
	const maxProblems, maxTraces, maxFaults, maxLines = 12, 3, 80, 120
	r.mu.Lock()
	defer r.mu.Unlock()
	var (
		text   strings.Builder
		traced []*workflow
	)
	fmt.Fprintf(&text, "%d problems, with store limits %v and grace %v. Times are seconds on the fake clock.\n", len(r.problems), r.plan.limits, r.plan.grace)
	for _, p := range r.problems[:min(len(r.problems), maxProblems)] {
		if fmt.Fprint(&text, "PROBLEM ", strings.TrimSpace(p.text)); p.workflow != nil {
			fmt.Fprint(&text, ": ", p.workflow)
			if len(traced) < maxTraces && !slices.Contains(traced, p.workflow) {
				traced = append(traced, p.workflow)
			}
		}
		text.WriteByte('\n')
	}
	for _, w := range traced {
		fmt.Fprintf(&text, "The trace of workflow %s:\n", w.id)
		for _, note := range w.notes {
			kind := fmt.Sprint(note.Kind)
			if int(note.Kind) < len(noteKinds) {
				kind = noteKinds[note.Kind]
			}
			fmt.Fprintln(&text, r.clock(note.At), strings.Join(strings.Fields(fmt.Sprintln(note.Node, kind, note.Trigger, note.Peer, note.Key, note.Detail)), " "))
		}
	}
	fmt.Fprintf(&text, "The last faults:\n%s\nThe last lines of the nodes' logs:\n", strings.Join(r.faults[max(len(r.faults)-maxFaults, 0):], "\n"))
	for _, line := range r.log[max(len(r.log)-maxLines, 0):] {
		fmt.Fprint(&text, r.clock(line.record.Time), " ", line.node, " ", line.record.Message)
		for attribute := range line.record.Attrs {
			fmt.Fprint(&text, " ", attribute)
		}
		text.WriteByte('\n')
	}
	return text.String()
}
