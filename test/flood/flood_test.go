// Package flood_test runs the flood workflow as its page tells users to: the
// built programs, the sample manifests and real files.
package flood_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/flood/accuracy"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func floodProgram(t *testing.T) string { return rig.Build(t, "./functions/flood/cmd/flood") }

func run(t *testing.T, program string, args ...string) {
	t.Helper()
	command := exec.CommandContext(t.Context(), program, args...)
	command.Dir = testenv.Root()
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
}

func startFunction(t *testing.T, program string, args ...string) string {
	t.Helper()
	url, stop, err := accuracy.Start(program, args...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(stop)
	return url
}

// site is the sample workflow, running.
type site struct {
	*testing.T
	databelt string
	// brokers are by node name.
	brokers map[string]string
	reports chan *flood.Report
}

// start runs the samples on free ports: on one node, or on the sample Topology's four.
// Reports come to the test, and a detect URL replaces that Trigger's.
func start(t *testing.T, spread bool, detect string, functionFlags ...string) *site {
	t.Helper()
	s := &site{T: t, databelt: rig.Binary(t), brokers: map[string]string{}, reports: make(chan *flood.Report, 100)}
	sink := httptest.NewServer(sdk.Handler(func(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
		data, readErr := io.ReadAll(in)
		report, err := flood.Parse[flood.Report](data)
		if err = errors.Join(readErr, err); err == nil {
			s.reports <- report
		}
		return err
	}))
	t.Cleanup(sink.Close)
	functions := startFunction(t, floodProgram(t), append(functionFlags, "--listen", "127.0.0.1:0")...)
	const sample = "http://127.0.0.1:8081"
	changes := []string{sample + "/report", sink.URL, sample + "/detect", cmp.Or(detect, functions+"/detect"), sample, functions}
	files, nodes, addresses := []string{"workflow.yaml"}, []string{"edge"}, map[string]string{}
	if spread {
		files, nodes = append(files, "nodes/topology.yaml"), append(nodes, "sat-1", "eo-1", "cloud")
	}
	for i, node := range nodes {
		addresses[node] = rig.FreeAddress(t)
		changes = append(changes, fmt.Sprint("127.0.0.1:", 8100+i), addresses[node])
	}
	manifests := t.TempDir()
	for _, file := range files {
		text, err := os.ReadFile(filepath.Join(testenv.Root(), "config", "samples", "flood", file))
		if err == nil {
			err = os.WriteFile(filepath.Join(manifests, filepath.Base(file)), []byte(strings.NewReplacer(changes...).Replace(string(text))), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	for node, address := range addresses {
		flags := []string{"-f", manifests}
		if spread {
			flags = append(flags, "--node", node, "--secret", "shared-by-the-nodes-of-this-test")
		}
		s.serve(address, flags)
		s.brokers[node] = "http://" + address + "/default/flood"
	}
	return s
}

func (s *site) serve(address string, flags []string) {
	node := exec.CommandContext(s.Context(), s.databelt, append([]string{"serve", "--listen", address, "--admin-listen", "127.0.0.1:0", "--store", s.TempDir()}, flags...)...)
	node.Stderr = s.Output()
	if err := node.Start(); err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { _ = node.Wait() }) // The end of the test kills it.
	testenv.Eventually(s, func() error {
		response, err := http.Get("http://" + address + "/readyz")
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return errors.New(response.Status)
		}
		return nil
	})
}

func (s *site) publishRadar(path string) {
	run(s.T, s.databelt, "send", cmp.Or(s.brokers["eo-1"], s.brokers["edge"]), "--type", flood.TypeRadar, "--attribute", "statename=sar", path)
}

func (s *site) sendFrames(path string) {
	run(s.T, s.databelt, "send", s.brokers["edge"], "--type", flood.TypeFrames, path,
		"--attribute", "latitude=26.745", "--attribute", "longitude=93.758", "--attribute", "altitude=50", "--attribute", "heading=0")
}

func (s *site) report() *flood.Report {
	select {
	case report := <-s.reports:
		return report
	case <-time.After(testenv.Patience):
		s.Fatal("no report came")
		return nil
	}
}

func TestFloodWorkflow(t *testing.T) {
	scene := t.TempDir()
	run(t, floodProgram(t), "scene", scene)

	for name, flags := range map[string][]string{"fused": nil, "separate": {"--separate"}} {
		t.Run(name+", before and after there is a radar scene", func(t *testing.T) {
			s := start(t, false, "", flags...)
			for i, status := range []string{flood.NoScene, flood.Mapped} {
				s.sendFrames(filepath.Join(scene, "frames.tar"))
				r := s.report()
				if want := (flood.Totals{Flights: i + 1, Searched: 4 * (i + 1), Dropped: 2 * (i + 1), People: 7 * (i + 1)}); r.Totals != want || r.Water.Status != status {
					t.Errorf("totals %+v and water %q, want %+v and %q", r.Totals, r.Water.Status, want, status)
				}
				s.publishRadar(filepath.Join(scene, "sar.tif"))
			}
		})
	}

	t.Run("overlapping flights on four nodes are each counted once", func(t *testing.T) {
		radar, frame := testenv.Data(t, "flood", "sar", "India_900498_S1Hand.tif"), testenv.Data(t, "flood", "frames", "393.jpg")
		s := start(t, true, "")
		s.publishRadar(radar)
		want := []int{4, 8, 12, 16, 20, 24}
		for range want {
			s.sendFrames(frame)
		}
		var totals []int
		for range want {
			r := s.report()
			if r.Water.Status != flood.Mapped || r.People[0].InWater == nil {
				t.Errorf("water %+v, people %+v", r.Water, r.People)
			}
			totals = append(totals, r.Totals.People)
		}
		if slices.Sort(totals); !slices.Equal(totals, want) {
			t.Errorf("the summary counted %v people, want %v", totals, want)
		}
	})

	t.Run("one Trigger swaps in YOLOX", func(t *testing.T) {
		folder := filepath.Join(testenv.Root(), "functions", "flood", "detect-yolox")
		if _, err := os.Stat(filepath.Join(folder, "node_modules")); err != nil {
			testenv.Missing(t, "run npm ci --ignore-scripts in %s", folder)
		}
		s := start(t, false, startFunction(t, testenv.Program(t, "node"), filepath.Join(folder, "main.js"), testenv.Data(t, "flood", "models", "yolox_nano.onnx")))
		s.publishRadar(testenv.Data(t, "flood", "sar", "Paraguay_34417_S1Hand.tif"))
		s.sendFrames(testenv.Data(t, "flood", "frames", "000000252219.jpg"))
		if r := s.report(); r.Detector != "YOLOX" || len(r.People) < 3 || r.Water.Status != flood.NoData {
			t.Errorf("report: %+v", r)
		}
	})
}
