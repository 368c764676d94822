package accuracy

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/flood/vision"
	"databelt.dev/databelt/internal/testkit/testenv"
)

func TestTally(t *testing.T) {
	square := func(x, side, score float64) vision.Box {
		return vision.Box{X: x, Width: side, Height: side, Score: score}
	}
	labels := Labels{People: []vision.Box{square(0, 10, 0), square(20, 10, 0), square(40, 10, 0)}, Crowds: []vision.Box{square(100, 50, 0)}}
	// A match, its duplicate, a small box on the second person, and one in the crowd.
	finds := []vision.Box{square(1, 10, 0.9), square(0, 10, 0.8), square(22, 4, 0.7), square(110, 10, 0.6)}
	var overlap, centre Tally
	overlap.Add(finds, labels, Overlap)
	centre.Add(finds, labels, Centre)
	if overlap != (Tally{1, 2, 2}) || centre != (Tally{2, 1, 1}) {
		t.Errorf("by overlap %+v, by centre %+v", overlap, centre)
	}
}

func TestWaterOnSentinel1Chips(t *testing.T) {
	folder := testenv.Data(t, "flood", "sar")
	mapped := func(chip string) flood.Water {
		radar, _, err := flood.LoadRadar(filepath.Join(folder, chip+"_S1Hand.tif"))
		if err != nil {
			t.Fatal(err)
		}
		return flood.MapWater(radar)
	}
	for chip, least := range map[string]float64{"Spain_7370579": 0.55, "India_900498": 0.72} {
		if iou, err := WaterIoU(mapped(chip).Mask, filepath.Join(folder, chip+"_LabelHand.tif")); err != nil || !(iou >= least) {
			t.Errorf("%s: IoU %.3f, want %.2f; error %v", chip, iou, least, err)
		}
	}
	for _, chip := range []string{"Ghana_53713", "Mekong_333434"} {
		if fraction := *mapped(chip).Fraction; fraction >= 0.02 {
			t.Errorf("%s is all but dry, and has %.1f%% water", chip, 100*fraction)
		}
	}
	if got := mapped("Paraguay_34417"); got.Status != flood.NoData || got.Fraction != nil {
		t.Errorf("Paraguay: %+v", got)
	}
}

// drone returns the labels of some drone frames, and the frames after Ingest.
func drone(t *testing.T, only ...string) (map[string]Labels, []byte) {
	t.Helper()
	folder := testenv.Data(t, "flood", "frames")
	labels, err := ReadCOCO(filepath.Join(folder, "seadronessee_labels.json"))
	if err != nil {
		t.Fatal(err)
	}
	maps.DeleteFunc(labels, func(name string, _ Labels) bool { return !slices.Contains(only, name) })
	screened, err := ScreenLabelled(t.Context(), folder, labels)
	if err != nil {
		t.Fatal(err)
	}
	return labels, screened
}

func TestColourAnomaliesFindSwimmers(t *testing.T) {
	t.Parallel()
	labels, screened := drone(t, "393.jpg")
	flight, err := flood.Search(t.Context(), screened)
	if err != nil {
		t.Fatal(err)
	}
	if tally := Score(flight, labels, Centre); tally != (Tally{Found: 4}) {
		t.Errorf("got %+v of 4 swimmers", tally)
	}
}

func TestYOLOX(t *testing.T) {
	t.Parallel()
	folder := filepath.Join(testenv.Root(), "functions", "flood", "detect-yolox")
	if _, err := os.Stat(filepath.Join(folder, "node_modules")); err != nil {
		testenv.Missing(t, "run npm ci --ignore-scripts in %s", folder)
	}
	node, program := testenv.Program(t, "node"), filepath.Join(folder, "main.js")
	url, stop, err := Start(node, program, testenv.Data(t, "flood", "models", "yolox_nano.onnx"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(stop)

	t.Run("finds people across tiles", func(t *testing.T) {
		labels, screened := drone(t, "13975.jpg")
		flight, err := Remote(url)(t.Context(), screened)
		if err != nil {
			t.Fatal(err)
		}
		if tally := Score(flight, labels, Overlap); tally.Found < 2 || tally.False > tally.Found || flight.Frames[0].Pose.Altitude != 50 {
			t.Errorf("got %+v from %+v", tally, flight)
		}
	})
	t.Run("refuses other data for good", func(t *testing.T) {
		for _, data := range []string{"", "hello", strings.Repeat("x", 2000)} {
			if _, err := Remote(url)(t.Context(), []byte(data)); err == nil || !strings.Contains(err.Error(), "400") {
				t.Errorf("%.10q: error %v", data, err)
			}
		}
	})
	t.Run("refuses another kind of model", func(t *testing.T) {
		command := exec.CommandContext(t.Context(), node, program, testenv.Data(t, "flood", "models", "FastestDet.onnx"))
		command.Env = append(os.Environ(), "PORT=0")
		if output, err := command.CombinedOutput(); err == nil || !strings.Contains(string(output), "FastestDet.onnx: not a YOLOX model") {
			t.Errorf("error %v, output %s", err, output)
		}
	})
}
