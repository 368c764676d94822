package demo

import (
	"context"
	"fmt"
	"time"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/flood/geo"
	"databelt.dev/databelt/internal/flood/scene"
)

const sceneSeed = 1

// Files are the user's own inputs. Each that is empty is made up.
type Files struct{ Frames, Radar, Orbits string }

// Inputs are what the workflow runs on.
type Inputs struct {
	// Warnings tell of element sets that were left out.
	Warnings []string

	files  Files
	radar  []byte
	batch  flood.Batch
	centre geo.Point
	sky    sky
}

// Load reads the files. Its errors name the file and the cause.
func Load(ctx context.Context, files Files) (in *Inputs, err error) {
	in = &Inputs{files: files, centre: scene.Centre}
	if files.Radar == "" {
		in.radar, _ = scene.Radar(sceneSeed)
	} else if in.radar, in.centre, err = flood.LoadRadar(files.Radar); err != nil {
		return nil, fmt.Errorf("--sar: %w", err)
	}

	if files.Orbits == "" {
		in.sky = walkerSky(in.centre.Latitude)
	} else {
		file, err := orbitfile.Read(files.Orbits)
		if err != nil {
			return nil, fmt.Errorf("--tle: %w", err)
		}
		if in.sky, err = realSky(file.Elements, time.Now()); err != nil {
			return nil, fmt.Errorf("--tle: %q: %w", files.Orbits, err)
		}
		in.Warnings = file.Warnings(in.sky.from)
	}

	if files.Frames == "" {
		in.batch, _, err = scene.Frames(sceneSeed, in.centre)
	} else if in.batch, err = flood.PackFolder(ctx, files.Frames, in.centre); err != nil {
		err = fmt.Errorf("--frames: %w", err)
	}
	return in, err
}

// synthetic lists what is made up.
func (in *Inputs) synthetic() []string {
	made := []string{}
	if in.files.Frames == "" {
		made = append(made, "frames")
	} else if in.batch.Placed {
		made = append(made, "frame positions")
	}
	if in.files.Radar == "" {
		made = append(made, "radar scene")
	}
	if in.files.Orbits == "" {
		made = append(made, "orbits")
	}
	return made
}
