// Package demo runs the flood workflow on a drone's edge site, moving satellites
// and a cloud, all in one process, and tells what happened.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/cmd/internal/send"
	steps "databelt.dev/databelt/functions/flood"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/placement"
)

const (
	slo = 60 * time.Millisecond
	// contactCheck is how often a flight looks whether the pass is about to end.
	contactCheck = 10 * time.Second
	// flightTimeout is far beyond what the largest batch of frames takes.
	flightTimeout = 15 * time.Minute
)

// The steps, in their order.
const (
	ingestStep = "ingest"
	detectStep = "detect"
	mapStep    = "map"
	alarmStep  = "alarm"
	reportStep = "report"
)

// Demo is the running nodes and functions.
type Demo struct {
	inputs *Inputs
	stage  *stage
	lab    *lab.Lab
	// functions is the URL of the runtime that has every step.
	functions string

	// topology and policy are in force, and model is that of the topology.
	topology placement.Topology
	model    *placement.Model
	policy   placement.Policy

	flights int
	// report is the last that came.
	report atomic.Pointer[flood.Report]
	// refuse is the workflow whose report is to fail once.
	refuse atomic.Value
}

// Start starts the nodes. With an admin address, the edge node serves the page there.
func Start(ctx context.Context, inputs *Inputs, adminListen string) (d *Demo, err error) {
	d = &Demo{inputs: inputs, policy: placement.Successor}
	scene := placement.Position{Lat: inputs.centre.Latitude, Lon: inputs.centre.Longitude}
	if d.stage, err = newStage(inputs.sky, scene, time.Now()); err != nil {
		return nil, err
	}
	d.lab, err = lab.Start(ctx, lab.Config{Nodes: d.stage.nodeNames(), Adjust: func(s *node.Settings) {
		if s.Name == edgeNode {
			s.AdminListen = adminListen
		}
	}})
	if err != nil {
		return nil, err
	}
	d.functions, err = d.lab.Serve(sdk.Runtime{
		ingestStep: steps.Ingest, detectStep: steps.Detect, mapStep: steps.Map, alarmStep: steps.Alarm, reportStep: d.receive,
	})
	if err == nil {
		err = d.startPass()
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// PageURL returns where the page is, if Start was given an admin address.
func (d *Demo) PageURL() string { return d.lab.Node(edgeNode).AdminURL }

// Close stops the nodes and removes their stores.
func (d *Demo) Close() { d.lab.Close() }

// startPass puts the satellites where they are at the start of the pass.
func (d *Demo) startPass() (err error) {
	d.topology = d.stage.topology(time.Now())
	if d.model, err = placement.Prepare(d.topology); err != nil {
		return err
	}
	return d.lab.Apply(d.topology, d.workflow())
}

func (d *Demo) setPolicy(policy placement.Policy) error {
	if policy == d.policy {
		return nil
	}
	d.policy = policy
	return d.lab.Apply(d.topology, d.workflow())
}

func (d *Demo) workflow() lab.Workflow {
	step := func(name, takes string, options lab.Options) lab.Step {
		return lab.Step{Name: name, Takes: takes, URL: d.functions + "/" + name, Options: options}
	}
	const group = "search"
	searcher := d.stage.detectNode()
	return lab.Workflow{
		Name: "flood",
		// The short grace and retention bound the stores of a demo that is left running.
		Options: lab.Options{
			"policy": string(d.policy), "slo": slo.String(), "grace": "15s", "retention": "15m", "fusion-group": "none",
			"states": flood.StateRadar + "=" + d.stage.radarHome() + "," + flood.StateSummary + "=" + cloudNode,
		},
		Steps: []lab.Step{
			step(ingestStep, flood.TypeFrames, lab.Options{"node": firstNode, "emits": flood.TypeScreened}),
			step(detectStep, flood.TypeScreened, lab.Options{"node": searcher, "emits": flood.TypeDetected, "fusion-group": group}),
			step(mapStep, flood.TypeDetected, lab.Options{"node": searcher, "emits": flood.TypeMapped, "fusion-group": group, "needs": flood.StateRadar}),
			step(alarmStep, flood.TypeMapped, lab.Options{"node": cloudNode, "emits": flood.TypeSummary + "," + flood.TypeReport, "needs": flood.StateSummary}),
			step(reportStep, flood.TypeReport, lab.Options{"node": edgeNode}),
		},
	}
}

// receive stands for the rescue team's own system.
func (d *Demo) receive(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	data, err := flood.ReadAll(in, in.Size(), flood.MaxDocument)
	if err != nil {
		return err
	}
	report, err := flood.Parse[flood.Report](data)
	if err != nil {
		return sdk.Permanent(err)
	}
	if d.refuse.CompareAndSwap(report.Workflow, "") {
		return sdk.Permanent(errors.New("the demo refused this report on purpose; a replay will succeed"))
	}
	d.report.Store(report)
	return nil
}

// flight is the record of one workflow.
type flight struct {
	workflow string
	// notes include those of the radar scene.
	notes  lab.Record
	report *flood.Report
}

func (d *Demo) nextWorkflow() string { return fmt.Sprint("flight-", d.flights+1) }

// fly publishes a radar scene that no other node has yet, and runs the workflow once.
func (d *Demo) fly(ctx context.Context) (flight, error) {
	workflow := d.nextWorkflow()
	d.flights++
	d.lab.Notes.Take()
	if err := d.keepContact(); err != nil {
		return flight{}, err
	}
	err := d.lab.Post(ctx, d.stage.radarHome(), send.Request{
		Type: flood.TypeRadar, Source: "/demo/radar", Workflow: workflow, ContentType: "image/tiff",
		Attributes: []string{"statename=" + flood.StateRadar}, Stdin: bytes.NewReader(d.inputs.radar),
	})
	if err == nil {
		err = d.lab.Post(ctx, edgeNode, send.Request{
			Type: flood.TypeFrames, Source: "/demo/drone", Workflow: workflow, ContentType: flood.ArchiveType,
			Stdin: bytes.NewReader(d.inputs.batch.Archive),
		})
	}
	if err == nil {
		err = d.awaitReport(ctx, workflow)
	}
	return flight{workflow, d.lab.Notes.Take().Of(workflow), d.report.Load()}, err
}

func (d *Demo) awaitReport(ctx context.Context, workflow string) error {
	ofReport := func(kind activity.Kind) func(activity.Note) bool {
		return func(what activity.Note) bool {
			return what.Kind == kind && what.Workflow == workflow && lab.StepName(what.Trigger) == reportStep
		}
	}
	for range flightTimeout / contactCheck {
		turn, cancel := context.WithTimeout(ctx, contactCheck)
		err := d.lab.Notes.Await(turn, 1, ofReport(activity.Finished))
		if err == nil {
			// The read of a large report may be noted after its call has ended.
			_ = d.lab.Notes.Await(turn, 1, ofReport(activity.HandedOff))
		}
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return err
		}
		if err := d.keepContact(); err != nil {
			return err
		}
	}
	return fmt.Errorf("no report came within %v", flightTimeout)
}

// keepContact starts the pass again before the nodes lose each other, as with
// few satellites the next contact may be hours away.
func (d *Demo) keepContact() error {
	if connected(d.model, d.stage.nodeNames(), time.Now().Add(2*contactCheck), 0) {
		return nil
	}
	return d.startPass()
}

// Compare runs the workflow under the successor policy, and then under central.
func (d *Demo) Compare(ctx context.Context) (*Result, error) {
	var flights []flight
	for _, policy := range []placement.Policy{placement.Successor, placement.Central} {
		if err := d.setPolicy(policy); err != nil {
			return nil, err
		}
		f, err := d.fly(ctx)
		if err != nil {
			return nil, err
		}
		flights = append(flights, f)
	}
	return newResult(d.inputs, d.stage, flights[0], flights[1])
}

// KeepFlying runs one workflow after another until ctx ends. The first, and
// every tenth after it, ends as a dead letter that can be replayed.
func (d *Demo) KeepFlying(ctx context.Context, pause time.Duration) error {
	const failEvery = 10
	if err := d.setPolicy(placement.Successor); err != nil {
		return err
	}
	for i := 0; ; i++ {
		if i%failEvery == 0 {
			d.refuse.Store(d.nextWorkflow())
		}
		if _, err := d.fly(ctx); err != nil && ctx.Err() == nil && !errors.As(err, &lab.DeadLetterError{}) {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
	}
}
