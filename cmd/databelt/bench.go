package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"databelt.dev/databelt/cmd/internal/bench"
	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
)

func benchCommand() *cobra.Command {
	var (
		out           string
		quick, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure the policies, fusion and prefetch on real nodes over emulated links",
		Long: `Measure real nodes, in this process, over the emulated links of an eight-node testbed.

  chain     four steps on four satellites, one workflow at a time, under each policy
  parallel  the same chain, with many workflows started together
  fusion    1 to 5 steps on one node, fused and unfused
  prefetch  the wait for a named state, by how long the step before runs

The whole run takes about four minutes, and wants an idle machine. Each target
is printed as met or missed; a miss does not change the exit code.`,
		Example: `  databelt bench --quick
  databelt bench --out results/
  databelt bench --suites chain --sizes 10MB,50MB --policies successor,central --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			plan, err := benchPlan(cmd.Flags(), quick)
			if err != nil {
				return badInput(err)
			}
			if err := cmp.Or(refuseEmpty(cmd, "out"), checkOut(out)); err != nil {
				return err
			}
			progress, erase := bench.Progress(nil), func() {}
			if send.IsTerminal(cmd.ErrOrStderr()) {
				progress, erase = bench.ShowProgress(cmd.ErrOrStderr())
			}
			report, err := bench.Run(cmd.Context(), plan, progress)
			if erase(); err != nil {
				return unlessInterrupted(cmd.Context(), err)
			}
			if asJSON {
				err = printJSON(cmd.OutOrStdout(), report)
			} else {
				report.Print(cmd.OutOrStdout())
			}
			if err != nil || out == "" {
				return err
			}
			paths, err := report.Save(out)
			if err == nil && !asJSON {
				fmt.Fprintln(cmd.OutOrStdout(), "\nSaved", strings.Join(paths, ", "))
			}
			return err
		},
	}
	full, set := bench.FullPlan(), cmd.Flags()
	set.StringSlice("suites", full.Suites, "the `suites` to run")
	set.StringSlice("policies", formatEach(full.Policies, func(p placement.Policy) string { return string(p) }), "the `policies` to compare")
	set.StringSlice("sizes", formatEach(full.Sizes, units.FormatSize), "the chain suite's payload `sizes`")
	set.StringSlice("parallel", formatEach(full.Parallel, strconv.Itoa), "the parallel suite's `counts` of workflows")
	set.String("parallel-size", units.FormatSize(full.ParallelSize), "the parallel suite's payload `size`")
	set.String("state-size", units.FormatSize(full.StateSize), "the `size` of a state in the fusion and prefetch suites")
	set.String("slo", units.FormatDuration(full.SLO), "the `time` that a handoff should meet, which the path policy goes by")
	set.String("store", full.Store, "the `kind` of store: folder, or redis to start a redis-server for each node")
	set.String("side-by-side", strconv.Itoa(full.SideBySide), "the `number` of cases that run at once, among those with no target")
	set.BoolVar(&quick, "quick", false, "default to the smallest of --sizes and of --parallel, for a run of under a minute")
	set.StringVar(&out, "out", "", "a `folder` for bench.json and the charts")
	set.BoolVar(&asJSON, "json", false, "print the result as JSON")
	return cmd
}

func benchPlan(set *pflag.FlagSet, quick bool) (bench.Plan, error) {
	plan := bench.FullPlan()
	if quick {
		plan = bench.QuickPlan()
	}
	oneOf := func(choices ...string) func(string) (string, error) {
		return func(text string) (string, error) { return knative.Choose(text, choices...) }
	}
	err := cmp.Or(
		readListFlag(set, "suites", &plan.Suites, oneOf(plan.Suites...)),
		readListFlag(set, "policies", &plan.Policies, knative.ParsePolicy),
		readListFlag(set, "sizes", &plan.Sizes, units.ParseSize),
		readListFlag(set, "parallel", &plan.Parallel, parseCount),
		readValueFlag(set, "parallel-size", &plan.ParallelSize, units.ParseSize),
		readValueFlag(set, "state-size", &plan.StateSize, units.ParseSize),
		readValueFlag(set, "slo", &plan.SLO, units.ParseDuration),
		readValueFlag(set, "store", &plan.Store, oneOf(bench.FolderStore, bench.RedisStore)),
		readValueFlag(set, "side-by-side", &plan.SideBySide, parseCount),
	)
	if err == nil {
		err = plan.Check()
	}
	return plan, err
}

func parseCount(text string) (int, error) {
	count, err := strconv.Atoi(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number", text)
	}
	return count, nil
}

func formatEach[T any](values []T, format func(T) string) (texts []string) {
	for _, value := range values {
		texts = append(texts, format(value))
	}
	return texts
}

// readValueFlag replaces a value if its flag was given.
func readValueFlag[T any](set *pflag.FlagSet, name string, value *T, parse func(string) (T, error)) (err error) {
	if set.Changed(name) {
		if *value, err = parse(set.Lookup(name).Value.String()); err != nil {
			return fmt.Errorf("--%s: %w", name, err)
		}
	}
	return nil
}

// readListFlag replaces a list if its flag was given.
func readListFlag[T any](set *pflag.FlagSet, name string, list *[]T, parse func(string) (T, error)) error {
	texts, err := set.GetStringSlice(name)
	if err != nil || !set.Changed(name) {
		return err
	}
	*list = make([]T, len(texts))
	for i, text := range texts {
		if (*list)[i], err = parse(strings.TrimSpace(text)); err != nil {
			return fmt.Errorf("--%s: %w", name, err)
		}
	}
	return nil
}
