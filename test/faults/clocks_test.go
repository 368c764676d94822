package faults

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

var withClocks = flag.Bool("clocks", false, "run the test of clocks, which compiles the standard library and databelt afresh")

// buildSkewed builds a databelt whose wall clock is off by the seconds in the
// variable SKEW. A process cannot be given a wall clock of its own, and Go does
// not read the time through the C library, so this changes package time.
func buildSkewed(t *testing.T) string {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	must(t, err)
	original := filepath.Join(strings.TrimSpace(string(root)), "src", "time", "time.go")
	source, err := os.ReadFile(original)
	must(t, err)
	const reading = "sec, nsec, mono := runtimeNow()\n"
	if bytes.Count(source, []byte(reading)) != 1 {
		t.Fatalf("%s no longer reads the clock as this test expects", original)
	}
	folder := t.TempDir()
	changed, more, overlay := filepath.Join(folder, "time.go"), filepath.Join(folder, "skew.go"), filepath.Join(folder, "overlay.json")
	must(t, os.WriteFile(changed, bytes.Replace(source, []byte(reading), []byte(reading+"sec += skew\n"), 1), 0o600))
	must(t, os.WriteFile(more, []byte(`package time

import "syscall"

var skew = func() int64 {
	text, _ := syscall.Getenv("SKEW")
	seconds, _ := atoi(text)
	return int64(seconds)
}()
`), 0o600))
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{
		original: changed, filepath.Join(filepath.Dir(original), "skew.go"): more,
	}})
	must(t, err)
	must(t, os.WriteFile(overlay, replacements, 0o600))
	program := filepath.Join(folder, "databelt")
	build := exec.Command("go", "build", "-overlay", overlay, "-o", program, "./cmd/databelt")
	build.Dir = testenv.Root()
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return program
}

func startSkewed(t *testing.T, program string, c *rig.Cluster, n *rig.Node, skew time.Duration) (kill func()) {
	process := exec.Command(program, "serve", "-f", c.File, "--node", n.Name, "--secret", rig.Secret, "--store", n.Store, "--takeover-after", "2s",
		"--listen", strings.TrimPrefix(n.URL, "http://"), "--admin-listen", strings.TrimPrefix(n.AdminURL, "http://"))
	process.Env, process.Stderr = append(os.Environ(), fmt.Sprint("SKEW=", int(skew.Seconds()))), t.Output()
	must(t, process.Start())
	kill = func() {
		_ = process.Process.Kill()
		_ = process.Wait()
	}
	t.Cleanup(kill)
	n.AwaitReady()
	theirs, err := http.ParseTime(rig.Do(t, http.MethodGet, n.URL+"/healthz", nil, nil).Header.Get("Date"))
	if off := time.Until(theirs) - skew; err != nil || off.Abs() > time.Minute {
		t.Fatalf("the clock of node %s says %v, %v; it should be off by %v", n.Name, theirs, err, skew)
	}
	return kill
}

func TestClocksMinutesApartBreakNothing(t *testing.T) {
	t.Parallel()
	if !*withClocks {
		t.Skip("give -clocks to run this")
	}
	program := buildSkewed(t)
	skews := []time.Duration{5 * time.Minute, -5 * time.Minute, 0, -10 * time.Minute, 10 * time.Minute}

	t.Run("every kind of step", func(t *testing.T) {
		s := newStorm(t, 60, false)
		for i, n := range s.cluster.Nodes {
			startSkewed(t, program, s.cluster, n, skews[i])
		}
		s.load("start", s.total, stormWindow, s.cluster.Nodes...)
		s.awaitArrived(s.total)
		testenv.Eventually(t, s.leftovers)
		s.reader.wantEachOnce(t, s.cluster.Node("e"), summaries, s.total)
	})

	for name, skew := range map[string]time.Duration{"ahead": skews[0], "behind": skews[1]} {
		t.Run("the owner of a replica is "+name, func(t *testing.T) {
			l, held := newLedger(t, each(100_000)), newGate()
			function, passed := rig.Subscribe(t, held.before(l.sink)), rig.Subscribe(t, nil)
			c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true, Manifests: rig.Broker("grace: 0s") +
				rig.Trigger("any", "one", function.URL, replicated) + rig.Trigger("passed", "passed", passed.URL)})
			a, b := c.Node("a"), c.Node("b")
			killOwner := startSkewed(t, program, c, a, skew)
			startSkewed(t, program, c, b, -skew)
			l.send(a, "one", 0)
			// A reference that one node signed is good on the other.
			b.Send("passed", nil, "dataref="+function.Next().Attribute("dataref"))
			passed.Await(1)
			let(3 * time.Second)
			if calls := len(function.Calls()); calls != 1 {
				t.Errorf("the function had %d calls while its node lived", calls)
			}
			killOwner()
			function.Await(2)
			held.open()
			l.awaitAll()
		})
	}
}
