package demo

import (
	"fmt"
	"strings"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/flood/render"
)

// Result is what a comparison found, and how its data travelled.
type Result struct {
	// WaterFraction is nil if the radar scene has no data.
	WaterFraction  *float64 `json:"waterFraction"`
	People         int      `json:"people"`
	FramesSearched int      `json:"framesSearched"`
	FramesDropped  int      `json:"framesDropped"`
	// Synthetic lists the inputs that are made up.
	Synthetic  []string `json:"synthetic"`
	SLOSeconds float64  `json:"sloSeconds"`
	// Run is under the successor policy.
	Run
	Central Run      `json:"central"`
	Files   []string `json:"files,omitempty"`

	inputs *Inputs
	stage  *stage
	report *flood.Report
}

// Run is the workflow under one policy.
type Run struct {
	Workflow string    `json:"workflow"`
	Handoffs []Handoff `json:"handoffs"`
	Prefetch *Prefetch `json:"prefetch"`
}

// Handoff is the way of one step's input, from its producer's first byte
// written to the step's last byte read.
type Handoff struct {
	Step string `json:"step"`
	From string `json:"from"`
	Node string `json:"node"`
	// Key is empty for data that came inside the event, or within a fused call.
	Key   string `json:"key,omitempty"`
	Bytes int64  `json:"bytes"`
	// FusedWith is the step in whose call this one ran. Nothing was handed off then.
	FusedWith string  `json:"fusedWith,omitempty"`
	Seconds   float64 `json:"seconds"`
	MeetsSLO  bool    `json:"meetsSLO"`
}

// Prefetch is the way of the radar scene to the node that maps it.
type Prefetch struct {
	From  string `json:"from"`
	Node  string `json:"node"`
	Bytes int64  `json:"bytes"`
	// LeadSeconds is how long before the call it had arrived; negative if after.
	LeadSeconds float64 `json:"leadSeconds"`
}

func newResult(inputs *Inputs, st *stage, successor, central flight) (r *Result, err error) {
	report := successor.report
	r = &Result{
		WaterFraction: report.Water.Fraction, People: len(report.People),
		FramesSearched: len(report.Searched), FramesDropped: len(report.Dropped),
		Synthetic: inputs.synthetic(), SLOSeconds: slo.Seconds(), inputs: inputs, stage: st, report: report,
	}
	if r.Run, err = successor.run(); err == nil {
		r.Central, err = central.run()
	}
	return r, err
}

func (f flight) run() (Run, error) {
	run, from := Run{Workflow: f.workflow, Prefetch: f.prefetch()}, edgeNode
	for _, step := range []string{ingestStep, detectStep, mapStep, alarmStep, reportStep} {
		handoff := Handoff{Step: step, From: from}
		if fused, found := f.notes.Step(activity.Fused, step); found {
			handoff.Node, handoff.FusedWith, handoff.MeetsSLO = fused.Node, lab.StepName(fused.Detail), true
		} else if what, found := f.notes.Step(activity.HandedOff, step); found {
			handoff.Node, handoff.Key, handoff.Bytes = what.Node, what.Key, what.Size
			handoff.Seconds, handoff.MeetsSLO = what.Took.Seconds(), what.Took <= slo
		} else {
			return run, fmt.Errorf("the handoff to step %s was not timed, as its first call failed", step)
		}
		run.Handoffs, from = append(run.Handoffs, handoff), handoff.Node
	}
	return run, nil
}

func (f flight) prefetch() *Prefetch {
	call, _ := f.notes.Step(activity.Attempted, detectStep)
	for _, published := range f.notes {
		if published.Kind != activity.Published || published.Detail != flood.StateRadar {
			continue
		}
		if fetched, found := f.notes.State(activity.Fetched, call.Node, published.Key); found {
			lead := call.At.Add(-call.Took).Sub(fetched.At)
			return &Prefetch{From: fetched.Peer, Node: fetched.Node, Bytes: fetched.Size, LeadSeconds: lead.Seconds()}
		}
	}
	return nil
}

// Save writes the picture and the GeoJSON into a folder, and lists them in Files.
func (r *Result) Save(folder string) error {
	extras := render.Extras{Radar: r.inputs.radar, Frames: r.inputs.batch.Archive}
	if len(r.Synthetic) > 0 {
		extras.Note = "Synthetic: " + strings.Join(r.Synthetic, ", ")
	}
	picture, err := render.Picture(r.report, extras)
	if err != nil {
		return err
	}
	features, err := render.GeoJSON(r.report)
	if err != nil {
		return err
	}
	r.Files, err = lab.Save(folder, lab.File{Name: "flood.png", Data: picture}, lab.File{Name: "flood.geojson", Data: features})
	return err
}
