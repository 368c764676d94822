package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/flood/render"
)

// reporter stands where a rescue team's own system would.
type reporter struct {
	terminal io.Writer
	folder   string
	// mu keeps the files of one report together.
	mu sync.Mutex
}

// checkFolder finds at the start what would else fail each report, out of sight.
func (r *reporter) checkFolder() error {
	if r.folder == "" {
		return nil
	}
	if err := os.MkdirAll(r.folder, 0o755); err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	probe, err := os.CreateTemp(r.folder, ".probe")
	if err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

func (r *reporter) receive(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	data, err := flood.ReadAll(in, in.Size(), flood.MaxDocument)
	if err != nil {
		return err
	}
	report, err := flood.Parse[flood.Report](data)
	if err != nil {
		return sdk.Permanent(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.folder != "" {
		if err := r.save(report, data); err != nil {
			return err
		}
	}
	_, err = io.WriteString(r.terminal, describe(report))
	return err
}

func (r *reporter) save(report *flood.Report, data []byte) error {
	picture, err := render.Picture(report, render.Extras{})
	if err != nil {
		return err
	}
	features, err := render.GeoJSON(report)
	if err != nil {
		return err
	}
	return writeFiles(r.folder, map[string][]byte{"report.json": data, "flood.png": picture, "flood.geojson": features})
}

// describe quotes what came from outside, so that it cannot drive the terminal.
func describe(report *flood.Report) string {
	var text strings.Builder
	water := fmt.Sprintf("no water map: %q", report.Water.Status+": "+report.Water.Detail)
	if fraction := report.Water.Fraction; fraction != nil {
		water = fmt.Sprintf("water %.1f%%", 100**fraction)
	}
	fmt.Fprintf(&text, "workflow %q: people %d, frames searched %d, %s\n", report.Workflow, len(report.People), len(report.Searched), water)
	for _, person := range report.People {
		fmt.Fprintf(&text, "  person at %.6f, %.6f (score %.2f, in %q)\n", person.Latitude, person.Longitude, person.Box.Score, person.Frame)
	}
	for _, frame := range report.Dropped {
		fmt.Fprintf(&text, "  dropped %q: %q\n", frame.Name, frame.Reason+": "+frame.Detail)
	}
	fmt.Fprintf(&text, "  in all: flights %d, people %d\n", report.Totals.Flights, report.Totals.People)
	return text.String()
}
