package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/cmd/internal/bench"
)

func TestBenchRefusesBadFlags(t *testing.T) {
	wantRefused(t, map[string][]string{
		"bench --suites fusoin":      {"--suites", `"fusion"`},
		"bench --policies nearest":   {"--policies", "successor"},
		"bench --sizes 10MB,10":      {"--sizes", "inside its event"},
		"bench --sizes 5GB":          {"--sizes", "at most 1GB"},
		"bench --sizes=":             {"need a value"},
		"bench --parallel 0":         {"--parallel", "1 to 1000"},
		"bench --parallel 2.5":       {"--parallel", "whole number"},
		"bench --parallel-size 50MB": {"--parallel-size", "at most 20MB"},
		"bench --store memory":       {"--store", "folder"},
		"bench --side-by-side 0":     {"--side-by-side"},
	})
}

func TestBenchJSONAndCharts(t *testing.T) {
	out := t.TempDir()
	args := append(strings.Fields("bench --json --quick --suites Chain --sizes 200kB,100kB,200kB --policies successor --out"), out)
	var stdout, stderr strings.Builder
	if code := run(t.Context(), args, nil, &stdout, &stderr); code != 0 || stderr.Len() > 0 {
		t.Fatalf("exit %d: %s", code, &stderr)
	}
	var report bench.Report
	if err := json.Unmarshal([]byte(stdout.String()), &report); err != nil {
		t.Fatal(err)
	}
	if len(report.Chain) != 2 || report.Chain[0].Bytes != 100_000 || len(report.Targets) != 2 || report.Parallel != nil {
		t.Errorf("%s", &stdout)
	}
	if chart, _ := os.ReadFile(filepath.Join(out, "chain.svg")); !strings.Contains(string(chart), "200kB") {
		t.Errorf("the chart lacks a size: %s", chart)
	}
}
