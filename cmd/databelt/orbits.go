package main

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/placement/orbit"
)

const atUsage = "the time, such as 2026-07-24T12:00:00Z; UTC unless it has a zone (default now)"

type satellitePosition struct {
	Name    string     `json:"name"`
	Catalog int        `json:"catalog"`
	TEME    [3]float64 `json:"teme"`
	Lat     float64    `json:"lat"`
	Lon     float64    `json:"lon"`
	AltKm   float64    `json:"altKm"`
	Sunlit  bool       `json:"sunlit"`
}

func orbitsCommand() *cobra.Command {
	var when string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "orbits FILE",
		Short: "Print where the satellites of a TLE or OMM file are",
		Long: `Orbits reads two- or three-line element sets, or OMM as JSON, CSV or XML, and
predicts each satellite's position with SGP4.

Bad records, deep-space orbits and satellites that have come down are left out
with a warning. It is an error if none is left.`,
		Example: `  databelt orbits starlink.tle
  databelt orbits stations.json --at 2026-07-24T12:00:00Z --json`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := refuseEmpty(cmd, "at"); err != nil {
				return err
			}
			at, err := parseAt(when)
			if err != nil {
				return badInput(err)
			}
			file, err := orbitfile.Read(args[0])
			if err != nil {
				return badInput(err)
			}
			positions, lost := locateSatellites(file.Elements, at)
			for _, warning := range append(file.Warnings(at), lost...) {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s: %s\n", args[0], warning)
			}
			if len(positions) == 0 {
				return badInput(fmt.Errorf("%s: no satellite is in orbit at %s; use newer elements, or --at with a time near %s",
					args[0], at.Format(time.RFC3339), file.Elements[0].Epoch.Format(time.RFC3339)))
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), positions)
			}
			return printSatellites(cmd.OutOrStdout(), positions)
		},
	}
	cmd.Flags().StringVar(&when, "at", "", atUsage)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// parseAt reads the --at flag.
func parseAt(text string) (time.Time, error) {
	spelled := strings.Replace(strings.ToUpper(strings.TrimSpace(text)), " ", "T", 1)
	if spelled == "" || spelled == "NOW" {
		return time.Now().UTC(), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04Z07:00", "2006-01-02T15:04", time.DateOnly} {
		if at, err := time.Parse(layout, spelled); err == nil {
			return at.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("--at: %q is not a time such as 2026-07-24T12:00:00Z", text)
}

func locateSatellites(sets []orbit.Elements, at time.Time) (positions []satellitePosition, warnings []string) {
	const named = 5
	for _, elements := range sets {
		var state orbit.State
		path, err := orbit.New(elements)
		if err == nil {
			state, err = path.At(at)
		}
		if err != nil {
			warnings = append(warnings, fmt.Sprintf("satellite %d is left out: %v", elements.Catalog, err))
			continue
		}
		p := satellitePosition{
			Name: cmp.Or(elements.Name, strconv.Itoa(elements.Catalog)), Catalog: elements.Catalog,
			TEME: state.Position, Sunlit: state.Sunlit(),
		}
		p.Lat, p.Lon, p.AltKm = state.Geodetic()
		positions = append(positions, p)
	}
	if len(warnings) > named {
		warnings = append(warnings[:named], fmt.Sprintf("%d more satellites are left out", len(warnings)-named))
	}
	return positions, warnings
}

func printSatellites(w io.Writer, positions []satellitePosition) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "NAME\t%7s\t%8s\t%8s\t%8s\tLIGHT\n", "CATALOG", "LAT", "LON", "ALT KM")
	for _, p := range positions {
		light := "shadow"
		if p.Sunlit {
			light = "sun"
		}
		if strings.ContainsFunc(p.Name, func(r rune) bool { return !strconv.IsPrint(r) }) {
			p.Name = strconv.Quote(p.Name)
		}
		fmt.Fprintf(table, "%s\t%7d\t%8.3f\t%8.3f\t%8.1f\t%s\n", p.Name, p.Catalog, p.Lat, p.Lon, p.AltKm, light)
	}
	return table.Flush()
}
