package orbit_test

import (
	"errors"
	"math"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement/internal/sky"
	"databelt.dev/databelt/placement/orbit"
)

// referenceRows returns, by catalogue number, rows of minutes, position and velocity.
func referenceRows(t *testing.T) map[int][][7]float64 {
	raw, err := os.ReadFile(testenv.Data(t, "orbits", "sgp4-verification", "tcppver.out"))
	if err != nil {
		t.Fatal(err)
	}
	rows, catalog := map[int][][7]float64{}, 0
	for line := range strings.Lines(string(raw)) {
		fields := strings.Fields(line)
		if len(fields) == 2 {
			catalog, _ = strconv.Atoi(fields[0])
			continue
		}
		var row [7]float64
		for i := range row {
			if row[i], err = strconv.ParseFloat(fields[i], 64); err != nil {
				t.Fatal(err)
			}
		}
		rows[catalog] = append(rows[catalog], row)
	}
	return rows
}

func TestValladosVerificationCases(t *testing.T) {
	file, err := orbitfile.Read(testenv.Data(t, "orbits", "sgp4-verification", "SGP4-VER.TLE"))
	if err != nil {
		t.Fatal(err)
	}
	// Three more deep-space cases have wrong checksums.
	if len(file.Elements) != 9 || file.DeepSpace != 21 {
		t.Fatalf("%d near-Earth and %d deep-space cases", len(file.Elements), file.DeepSpace)
	}
	// These cases end in an error, one step of so many minutes after their last row.
	failing := map[int]float64{22312: 20, 28350: 120, 28872: 5, 29141: 20}
	rows, compared, worst := referenceRows(t), 0, 0.0
	for _, elements := range file.Elements {
		path, err := orbit.New(elements)
		if err != nil {
			t.Fatal(err)
		}
		at := func(minutes float64) (orbit.State, error) {
			return path.At(elements.Epoch.Add(time.Duration(minutes * float64(time.Minute))))
		}
		var last float64
		for _, row := range rows[elements.Catalog] {
			state, err := at(row[0])
			off := sky.Of(state.Position).Minus(sky.Of([3]float64(row[1:4]))).Length()
			speedOff := sky.Of(state.Velocity).Minus(sky.Of([3]float64(row[4:]))).Length()
			if err != nil || !(off < 1e-6) || !(speedOff < 1e-8) {
				t.Errorf("case %d at %v minutes: off by %v km and %v km/s, error %v", elements.Catalog, row[0], off, speedOff, err)
			}
			compared, worst, last = compared+1, max(worst, off), row[0]
		}
		if step, fails := failing[elements.Catalog]; fails {
			if _, err := at(last + step); !errors.Is(err, orbit.ErrDecayed) {
				t.Errorf("case %d after %v minutes: got %v", elements.Catalog, last+step, err)
			}
		}
	}
	if t.Logf("%d positions, the worst off by %.3f mm", compared, worst*1e6); compared < 150 {
		t.Error("reference rows are missing")
	}
}

var circle = orbit.Elements{Epoch: time.Date(2026, 3, 20, 14, 46, 0, 0, time.UTC), MeanMotion: 15.05}

func TestShadowAtTheEquinox(t *testing.T) {
	path, err := orbit.New(circle)
	if err != nil {
		t.Fatal(err)
	}
	// The Sun is in the plane of this orbit, and overhead at its epoch.
	period, dark := 86400/circle.MeanMotion, 0.0
	for second := 0.0; second < period; second++ {
		state, _ := path.At(circle.Epoch.Add(time.Duration(second) * time.Second))
		if !state.Sunlit() {
			if dark++; math.Abs(second/period-0.5) > 0.2 {
				t.Fatalf("in shadow after %v s", second)
			}
		}
	}
	if want := math.Asin(6378.0/6928) / math.Pi; math.Abs(dark/period-want) > 0.003 {
		t.Errorf("in shadow for %v of the orbit, want %v", dark/period, want)
	}
}

func TestAFallenSatelliteStaysDown(t *testing.T) {
	elements := circle
	elements.MeanMotion, elements.Inclination, elements.BStar = 15.9, 53, 0.002
	path, err := orbit.New(elements)
	if err != nil {
		t.Fatal(err)
	}
	fell := 0
	for day := 1; day < 2000; day++ {
		if _, err := path.At(elements.Epoch.AddDate(0, 0, day)); err != nil && fell == 0 {
			fell = day
		} else if err == nil && fell > 0 && day > fell+2 {
			t.Fatalf("it fell on day %d and flies on day %d", fell, day)
		}
	}
	if fell == 0 {
		t.Error("it never fell")
	}
}

func TestNewRefuses(t *testing.T) {
	for want, change := range map[string]func(*orbit.Elements){
		"deep-space":      func(e *orbit.Elements) { e.MeanMotion = 2 },
		"mean motion 0":   func(e *orbit.Elements) { e.MeanMotion = 0 },
		"eccentricity 1":  func(e *orbit.Elements) { e.Eccentricity = 1 },
		"inclination NaN": func(e *orbit.Elements) { e.Inclination = math.NaN() },
		"epoch":           func(e *orbit.Elements) { e.Epoch = time.Time{} },
	} {
		elements := circle
		change(&elements)
		if _, err := orbit.New(elements); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
