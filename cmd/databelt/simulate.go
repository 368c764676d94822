package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/cmd/internal/simulate"
	"databelt.dev/databelt/cmd/internal/simulate/workload"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

type simulateFlags struct {
	paths, from, policies, schedulers []string
	tle, radarTLE, radar              string
	at, duration, size, slo, charts   string
	minElevation                      float64
	workflows                         int
	seed                              uint64
	asJSON                            bool
}

func simulateCommand() *cobra.Command {
	var f simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Compare policies and schedulers on a virtual clock",
		Long: `Simulate runs workflows over a topology with the placement code of a node. Time is
virtual, transfers share links, and nothing is contacted.

With no arguments it runs the flood workflow under a made-up constellation. --tle
takes a real one. -f takes your own Topology, and your Triggers if it finds any.`,
		Example: `  databelt simulate
  databelt simulate --tle starlink.tle --radar-tle active.tle --radar SENTINEL-1C --duration 6h --workflows 1000
  databelt simulate -f topology.yaml -f workflow.yaml --size 10MB --charts out`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringArrayVarP(&f.paths, "filename", "f", nil, "a manifest file or a folder of them (repeatable)")
	flags.StringVar(&f.tle, "tle", "", "a TLE or OMM file, in place of the made-up constellation")
	flags.StringVar(&f.radarTLE, "radar-tle", "", "the TLE or OMM file that has the radar satellite (default: that of --tle)")
	flags.StringVar(&f.radar, "radar", "", "the radar satellite's name or catalogue number; with -f, its node")
	flags.Float64Var(&f.minElevation, "min-elevation", 25, "the angle in degrees above which a site has a link")
	flags.StringSliceVar(&f.from, "from", nil, "the nodes on which workflows start (default: the edge nodes)")
	flags.StringVar(&f.at, "at", "", "the start, such as 2026-07-24T12:00:00Z (default: near the elements' epoch, or the first window)")
	flags.StringVar(&f.duration, "duration", "1h", "the time within which the workflows start")
	flags.IntVar(&f.workflows, "workflows", 200, "how many workflows start")
	flags.StringVar(&f.size, "size", "2MB", "the size of each state")
	flags.StringVar(&f.slo, "slo", "", "the handoff time to meet at every step (default: the Triggers' own; 60ms for the flood workflow)")
	flags.StringSliceVar(&f.policies, "policy", []string{"successor", "path", "random", "central"}, "the policies, each run with the first scheduler")
	flags.StringSliceVar(&f.schedulers, "scheduler", schedulerNames(), "the schedulers, each run with the first policy")
	flags.Uint64Var(&f.seed, "seed", 1, "decides the start times and every draw")
	flags.StringVar(&f.charts, "charts", "", "a folder to write SVG charts to")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	for _, name := range []string{"tle", "radar-tle", "min-elevation"} {
		cmd.MarkFlagsMutuallyExclusive("filename", name)
	}
	return cmd
}

func schedulerNames() (names []string) {
	for _, scheduler := range simulate.Schedulers() {
		names = append(names, string(scheduler))
	}
	return names
}

func (f *simulateFlags) run(cmd *cobra.Command) error {
	// An unset shell variable must not pass for the made-up constellation.
	if err := refuseEmpty(cmd, "tle", "radar-tle", "radar", "at", "slo", "charts"); err != nil {
		return err
	}
	scenario, err := f.scenario(cmd.ErrOrStderr())
	if err == nil && f.charts != "" {
		err = flagError("charts", os.MkdirAll(f.charts, 0o755))
	}
	if err != nil {
		return badInput(err)
	}
	progress, erase := func(int, int) {}, func() {}
	if send.IsTerminal(cmd.ErrOrStderr()) {
		progress, erase = simulate.ProgressBar(cmd.ErrOrStderr())
	}
	report, err := simulate.Run(cmd.Context(), scenario, progress)
	if erase(); cmd.Context().Err() != nil {
		return errors.New("interrupted")
	} else if err != nil {
		return badInput(err)
	}
	if f.asJSON {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.Print(cmd.OutOrStdout())
	}
	if f.charts != "" {
		for name, svg := range report.Charts() {
			err = errors.Join(err, os.WriteFile(filepath.Join(f.charts, name), svg, 0o644))
		}
	}
	return err
}

func (f *simulateFlags) scenario(stderr io.Writer) (simulate.Scenario, error) {
	s := simulate.Scenario{Workflows: f.workflows, Seed: f.seed}
	var errs [3]error
	s.Duration, errs[0] = units.ParseDuration(f.duration)
	s.Variants, errs[1] = f.variants()
	if f.at != "" {
		s.Start, errs[2] = parseAt(f.at)
	}
	if err := errors.Join(flagError("duration", errs[0]), errs[1], errs[2]); err != nil {
		return s, err
	}
	// How old the elements are depends on the start, and the start may depend on them.
	doc, warnings, err := f.read(s.Start)
	if err == nil && s.Start.IsZero() {
		s.Start = simulate.NaturalStart(doc.Topology)
		doc, warnings, err = f.read(s.Start)
	}
	if err != nil {
		return s, err
	}
	printWarnings(stderr, warnings)
	s.Topology = doc.Topology
	return s, f.addWorkload(&s, doc)
}

func (f *simulateFlags) variants() ([]simulate.Variant, error) {
	var schedulers []simulate.Scheduler
	var policies []placement.Policy
	for _, text := range f.schedulers {
		name, err := knative.Choose(text, schedulerNames()...)
		if err != nil {
			return nil, flagError("scheduler", err)
		}
		schedulers = append(schedulers, simulate.Scheduler(name))
	}
	for _, text := range f.policies {
		policy, err := knative.ParsePolicy(text)
		if err != nil {
			return nil, flagError("policy", err)
		}
		policies = append(policies, policy)
	}
	if len(schedulers) == 0 || len(policies) == 0 {
		return nil, errors.New("--scheduler and --policy each need at least one name")
	}
	return simulate.Variants(schedulers, policies), nil
}

func (f *simulateFlags) read(at time.Time) (doc *routes.Document, warnings []string, err error) {
	if len(f.paths) > 0 {
		return manifest.Study(f.paths, at, true)
	}
	elements := func(path string, only ...string) ([]orbit.Elements, error) {
		file, err := orbitfile.Read(path)
		if err == nil && len(only) > 0 {
			err = file.Keep(only...)
		}
		if err != nil {
			return nil, err
		}
		for _, warning := range file.Warnings(at) {
			warnings = append(warnings, path+": "+warning)
		}
		return file.Elements, nil
	}
	var fleet, radar []orbit.Elements
	if f.tle != "" {
		if fleet, err = elements(f.tle); err != nil {
			return nil, nil, flagError("tle", err)
		}
	}
	switch path := cmp.Or(f.radarTLE, f.tle); {
	case f.radar == "" && f.radarTLE != "", f.radar != "" && path == "":
		return nil, nil, errors.New("a real radar satellite needs both --radar, its name or number, and --radar-tle, the file that has it")
	case f.radar != "":
		if radar, err = elements(path, f.radar); err != nil {
			return nil, nil, flagError("radar", err)
		}
		radar = radar[:1]
		fleet = slices.DeleteFunc(fleet, func(e orbit.Elements) bool { return e.Catalog == radar[0].Catalog })
		if f.tle != "" && len(fleet) == 0 {
			return nil, nil, fmt.Errorf("--tle: %s has no satellite but the radar; give it as --radar-tle", f.tle)
		}
	}
	return &routes.Document{Topology: simulate.Valley(fleet, radar, f.minElevation)}, warnings, nil
}

func (f *simulateFlags) addWorkload(s *simulate.Scenario, doc *routes.Document) error {
	size, slo, err := parseSizeAndSLO(f.size, f.slo)
	if err != nil {
		return err
	}
	model, err := placement.Prepare(doc.Topology)
	if err != nil {
		return err
	}
	cast := simulate.CastOf(doc.Topology, model.Nodes())
	if len(f.paths) > 0 && f.radar != "" {
		cast.Radar, err = f.radar, checkNodes(model, "radar", f.radar)
	}
	if s.Sources = f.from; len(f.from) == 0 {
		s.Sources = cast.Sources
	}
	if len(s.Sources) == 0 {
		return errors.New("the topology has no edge node to start workflows on; name one with --from")
	}
	if err := errors.Join(err, checkNodes(model, "from", f.from...)); err != nil {
		return err
	}
	if s.Workload = workload.Flood(cast.Radar, cast.Cloud, size); len(doc.Triggers) > 0 {
		s.Workload, err = workload.Of(doc, size)
	}
	if f.slo != "" {
		s.Workload.SetSLO(slo)
	}
	return err
}
