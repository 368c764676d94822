package simulation

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

var withPlanted = flag.Bool("planted", false, "build the node with each planted fault, and want the run to catch it")

// planted are faults that the run must catch. Each replaces one piece of source.
var planted = []struct {
	name, file, old, new string
	// caught matches the problem that the run must report.
	caught string
}{
	{
		name: "a sender of a small event gets 202 before the commit", file: "broker/internal/intake/intake.go",
		old: "if err := in.commit(ctx, new(ledger.Tx)); err != nil ||",
		new: "if len(in.events) == 1 && in.events[0].state == nil {\n" +
			"go in.commit(context.WithoutCancel(ctx), new(ledger.Tx))\n" +
			"} else if err := in.commit(ctx, new(ledger.Tx)); err != nil ||",
		caught: `accepted and never finished|out of order`,
	},
	{
		name: "a home forgets the ids of updates", file: "broker/internal/names/apply.go",
		old: "tx.Put(record.Updates, id, record.JSON(u))", new: "",
		caught: `its update of \S+ was applied \d+ times|have no one order`,
	},
	{
		name: "a new home collects from no other node", file: "broker/internal/names/claim.go",
		old: "return host == s.Self || answered ||", new: "return true || answered ||",
		caught: `have no one order|its update of \S+ is lost`,
	},
	{
		name: "some holds are never released", file: "broker/internal/payload/holds.go",
		old: "tx.Delete(record.Holds, record.HoldKey(ref.ID, name))", new: "if ref.Size%64 != 0 { tx.Delete(record.Holds, record.HoldKey(ref.ID, name)) }",
		caught: `leak: node \S+ still has \d+ rows in holds`,
	},
	{
		name: "the source frees its copy at the hand-over", file: "broker/internal/payload/needed.go",
		old: "answers[i], err = r.Ledger.Has(ctx, record.Holds, record.HoldKey(q.State, q.Hold))", new: "",
		caught: `the state is gone for \S+, and no lost store explains it`,
	},
	{
		name: "no node keeps a replica", file: "broker/internal/replica/replica.go",
		old: "owner, run string) {", new: "owner, run string) { if true { return }",
		caught: `accepted and never finished: it lacks \[(relay )?keep\]`,
	},
}

// plant returns the overlay file that makes one change to the source.
func plant(t *testing.T, file, old, replacement string) string {
	original := filepath.Join(testenv.Root(), file)
	source, err := os.ReadFile(original)
	if err != nil {
		t.Fatal(err)
	}
	if count := strings.Count(string(source), old); count != 1 {
		t.Fatalf("%s has %q %d times, want once", file, old, count)
	}
	folder := t.TempDir()
	changed, overlay := filepath.Join(folder, "changed.go"), filepath.Join(folder, "overlay.json")
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{original: changed}})
	if err == nil {
		err = os.WriteFile(overlay, replacements, 0o600)
	}
	if err == nil {
		err = os.WriteFile(changed, []byte(strings.Replace(string(source), old, replacement, 1)), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return overlay
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	for _, fault := range planted {
		t.Run(fault.name, func(t *testing.T) {
			// Without the flag, this still checks that the fault fits the source.
			overlay := plant(t, fault.file, fault.old, fault.new)
			if !*withPlanted {
				t.Skip("give -planted to run this")
			}
			output, err := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay, "-vet", "off", "-count", "1",
				"-failfast", "-run", "EveryFault", ".", "-seeds", "20", "-workflows", "1000").CombinedOutput()
			found := regexp.MustCompile(`PROBLEM .*(` + fault.caught + `).*`).Find(output)
			if err == nil || found == nil {
				t.Fatalf("the run does not report %q:\n%s", fault.caught, output)
			}
			t.Logf("%s\n%s", regexp.MustCompile(`seed \d+ failed`).Find(output), found)
		})
	}
}
