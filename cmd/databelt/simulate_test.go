package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/cmd/internal/simulate"
)

const (
	orbitSamples   = "../../config/samples/orbits/"
	floodManifests = " -f ../../config/samples/flood/nodes -f ../../config/samples/flood"
	sampleWorkflow = " -f " + orbitSamples + "walker.yaml -f " + orbitSamples + "workflow.yaml"
)

func TestSimulateNeedsNoFiles(t *testing.T) {
	charts := t.TempDir()
	code, stdout, stderr := runOnFile(t, "", "simulate --workflows 3 --charts "+charts)
	written, _ := filepath.Glob(filepath.Join(charts, "*.svg"))
	if code != 0 || stderr != "" || !strings.Contains(stdout, "first-fit") || len(written) != 4 {
		t.Errorf("exit %d, charts %v:\n%s%s", code, written, stdout, stderr)
	}
}

func TestSimulateManifests(t *testing.T) {
	for flags, steps := range map[string]string{
		sampleWorkflow:                        "detect map alarm",
		" -f " + orbitSamples + "passes.yaml": "detect map alarm",
		" -f " + orbitSamples + "files.yaml":  "detect map alarm",
		floodManifests:                        "ingest detect map alarm report",
	} {
		_, stdout, stderr := runOnFile(t, "", "simulate --json --workflows 3 --duration 1m --scheduler databelt"+flags)
		var report simulate.Report
		if err := json.Unmarshal([]byte(stdout), &report); err != nil {
			t.Fatal(flags, err, stderr)
		}
		if strings.Join(report.Steps, " ") != steps || len(report.Results) != 4 || report.Results[0].Finished != 3 {
			t.Errorf("%s: %s", flags, stdout)
		}
	}
}

func TestSimulateRefusesBadInput(t *testing.T) {
	for flags, want := range map[string]string{
		"--workflows 0": "from 1 to", "--duration 8d": "at most 7d", "--scheduler firstfit": `"first-fit"`, "--size 2Mb": "--size",
		"--tle FILE": "no usable element set", "--radar x": "--radar-tle", "--from dron": `no node "dron"`, "--min-elevation NaN": "elevation",
		"--charts FILE": "--charts", "-f FILE --tle FILE": "none of the others", "--tle=": "--tle is empty", "--charts=": "--charts is empty",
	} {
		if code, _, stderr := runOnFile(t, "rubbish", "simulate "+flags); code != 2 || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d, %s", flags, code, stderr)
		}
	}
}

func TestSimulateNeedsMoreThanTheRadar(t *testing.T) {
	both, err := os.ReadFile(orbitSamples + "made-up.tle")
	if err != nil {
		t.Fatal(err)
	}
	first, _, _ := strings.Cut(string(both), "DEMO-2")
	if code, _, stderr := runOnFile(t, first, "simulate --tle FILE --radar DEMO-1"); code != 2 || !strings.Contains(stderr, "no satellite but the radar") {
		t.Errorf("exit %d, %s", code, stderr)
	}
}
