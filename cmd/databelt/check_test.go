package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/cmd/internal/outline"
)

const checkSample = "../../adapters/manifest/testdata/survey.yaml"

func runCheck(t *testing.T, args ...string) (code int, stdout, stderr string) {
	var out, errOut strings.Builder
	code = run(t.Context(), append([]string{"check"}, args...), strings.NewReader(""), &out, &errOut)
	return code, out.String(), errOut.String()
}

func TestCheckPrintsWhatTheManualShows(t *testing.T) {
	manual, err := os.ReadFile("../../docs/manifests.md")
	if err != nil {
		t.Fatal(err)
	}
	code, stdout, stderr := runCheck(t, "-f", checkSample)
	if code != 0 || stderr != "" || !strings.Contains(string(manual), "survey.yaml\n"+stdout+"```") {
		t.Errorf("exit %d\n%s%s", code, stdout, stderr)
	}
}

func TestCheckJSON(t *testing.T) {
	extra := filepath.Join(t.TempDir(), "a,b.yaml")
	if err := os.WriteFile(extra, []byte("apiVersion: v1\nkind: Namespace\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	code, stdout, stderr := runCheck(t, "--json", "-f", extra, checkSample)
	var got struct {
		outline.Outline
		Warnings []string
	}
	if err := json.Unmarshal([]byte(stdout), &got); err != nil || code != 0 {
		t.Fatalf("exit %d, %v\n%s%s", code, err, stdout, stderr)
	}
	broker := got.Brokers[0]
	if len(got.Warnings) != 1 || !strings.Contains(stderr, got.Warnings[0]) || got.Topology.Nodes != 3 ||
		broker.FusionGroups[0].IfRuntime != "http://127.0.0.1:9001" || broker.Triggers[1].Successors[0].NotFused == "" {
		t.Error(stdout, stderr)
	}
}

func TestCheckRefusesBadInput(t *testing.T) {
	for want, args := range map[string][]string{
		"name a manifest": nil,
		"no such file":    {"-f", "absent.yaml"},
		"no Broker":       {"-f", t.TempDir()},
		"check_test.go:":  {"-f", "check_test.go", "--json"},
	} {
		if code, stdout, stderr := runCheck(t, args...); code != 2 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%v: exit %d\n%s%s", args, code, stdout, stderr)
		}
	}
}
