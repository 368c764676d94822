//go:build linux

package power

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

var withPlanted = flag.Bool("planted", false, "build the node with each planted fault, and want the cuts to show it")

// wantProblems cuts the power until the last of some problems shows, and wants the others by then.
func wantProblems(t *testing.T, s setup, wanted ...string) {
	const mostCuts = 20
	r := newRun(t, s)
	r.endAt = regexp.MustCompile(wanted[len(wanted)-1])
	problems := r.cutPower(mostCuts)
	for _, pattern := range wanted {
		if found := slices.IndexFunc(problems, regexp.MustCompile(pattern).MatchString); found < 0 {
			t.Errorf("no problem matches %q in %q", pattern, problems)
		} else {
			t.Log(problems[found])
		}
	}
}

func TestRedisLosesEventsWithAppendfsyncNo(t *testing.T) {
	needRoot(t)
	t.Parallel()
	wantProblems(t, setup{rig.Binary(t), "no"}, "went back", "got a 202 and were lost")
}

// planted are faults that only a power cut shows: after a mere kill, the page cache still has all that was written.
var planted = []struct{ name, file, old, new, caught string }{
	{
		name: "payloads are not synced", file: "internal/disk/system/system_linux.go",
		old: "unix.Fdatasync(int(file.Fd()))", new: "error(nil)",
		caught: "became a dead letter|went back|the node logged|store check",
	},
	{
		name: "commits are not synced", file: "internal/disk/queuefile/file.go",
		old: "NoFreelistSync: true,", new: "NoFreelistSync: true, NoSync: true,",
		caught: "became a dead letter|went back|were lost|did not start|the node logged|store check",
	},
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	for _, fault := range planted {
		t.Run(fault.name, func(t *testing.T) {
			// Without the flag, this still checks that the fault fits the source.
			overlay := plant(t, fault.file, fault.old, fault.new)
			if !*withPlanted {
				t.Skip("give -planted to run this")
			}
			needRoot(t)
			program := filepath.Join(t.TempDir(), "databelt")
			build := exec.CommandContext(t.Context(), "go", "build", "-overlay", overlay, "-o", program, "../../cmd/databelt")
			if output, err := build.CombinedOutput(); err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			wantProblems(t, setup{program: program}, fault.caught)
		})
	}
}

// plant returns the overlay file that changes the source.
func plant(t *testing.T, file, old, replacement string) string {
	original := filepath.Join(testenv.Root(), file)
	source, err := os.ReadFile(original)
	must(t, err)
	if !strings.Contains(string(source), old) {
		t.Fatalf("%s lacks %q", file, old)
	}
	folder := t.TempDir()
	changed, overlay := filepath.Join(folder, "changed.go"), filepath.Join(folder, "overlay.json")
	must(t, os.WriteFile(changed, []byte(strings.ReplaceAll(string(source), old, replacement)), 0o600))
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{original: changed}})
	must(t, err)
	must(t, os.WriteFile(overlay, replacements, 0o600))
	return overlay
}
