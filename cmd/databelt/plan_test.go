package main

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const planTopology = `apiVersion: databelt.dev/v1alpha1
kind: Topology
metadata: {name: line}
spec:
  nodes: [{name: edge}, {name: sat}, {name: cloud, type: cloud}, {name: island}]
  links:
    - {from: edge, to: sat, latency: 5ms, bandwidth: 80Mbps}
    - {from: sat, to: cloud, latency: 45ms, bandwidth: 40Mbps}
`

// runOnFile runs a command line in which FILE stands for a file with the given content.
func runOnFile(t *testing.T, content, line string) (code int, stdout, stderr string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input.yaml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	args := strings.Fields(line)
	for i := range args {
		args[i] = strings.ReplaceAll(args[i], "FILE", path)
	}
	var out, errs bytes.Buffer
	return run(t.Context(), args, nil, &out, &errs), out.String(), errs.String()
}

func TestPlanJSON(t *testing.T) {
	for flags, want := range map[string]struct {
		path    string
		seconds float64
		meets   bool
	}{
		"--to cloud":                           {"edge sat cloud", 0.25, true},
		"--to cloud --slo 60ms":                {"edge sat cloud", 0.25, false},
		"--to cloud --slo 110ms --policy path": {"edge sat", 0.35, false},
		"--to sat --policy central":            {"edge sat cloud", 0.495, true},
		"--to edge":                            {"edge", 0, true},
	} {
		_, stdout, stderr := runOnFile(t, planTopology, "plan -f FILE --json --from edge --size 1MB "+flags)
		var got struct {
			Node     string
			Path     []string
			Seconds  float64
			MeetsSLO bool
		}
		if err := json.Unmarshal([]byte(stdout), &got); err != nil {
			t.Fatal(flags, err, stderr)
		}
		if strings.Join(got.Path, " ") != want.path || got.Node != got.Path[len(got.Path)-1] || math.Abs(got.Seconds-want.seconds) > 1e-9 || got.MeetsSLO != want.meets {
			t.Errorf("%s: got %+v, want %+v", flags, got, want)
		}
	}
}

func TestPlanMessages(t *testing.T) {
	for _, c := range []struct {
		flags string
		code  int
		want  string
	}{
		{"--to cloud --size 1MB --slo 60ms", 0, "250ms for 1MB, which misses the SLO of 60ms by 190ms"},
		{"--to sat --size 1MB --policy central", 0, "cloud → sat in 245ms (45ms latency, 40Mbps at the narrowest)"},
		{"--to island --size 1MB", 1, "no route leads from edge to island"},
		{"--to clod --size 1MB", 2, "cloud"},
		{"--to cloud --size big", 2, "--size"},
		{"--to cloud --size 1MB --slo soon", 2, "--slo"},
		{"--to cloud --size 1MB --policy best", 2, "--policy"},
		{"--to cloud --size 1MB --at 1/2/26", 2, "--at"},
		{"--to cloud", 2, "size"},
		{"--to= --size 1MB", 2, "--to is empty"},
		{"--to cloud --size 1MB --at=", 2, "--at is empty"},
	} {
		code, stdout, stderr := runOnFile(t, planTopology, "plan -f FILE --from edge "+c.flags)
		if code != c.code || !strings.Contains(stdout+stderr, c.want) {
			t.Errorf("%s: exit %d with %s%s, want %d with %s", c.flags, code, stdout, stderr, c.code, c.want)
		}
	}
}

func TestPlanTellsShortContactsFromNone(t *testing.T) {
	for at, want := range map[string]string{"2026-07-24T11:50": "in pieces", "2026-07-25": "no route leads"} {
		code, _, stderr := runOnFile(t, "", "plan -f "+orbitSamples+"passes.yaml --from edge --to cloud --size 5GB --at "+at)
		if code != 1 || !strings.Contains(stderr, want) {
			t.Errorf("at %s: exit %d with %s, want 1 with %s", at, code, stderr, want)
		}
	}
}
