// Package release checks today's code against the first release, which it builds
// from the repository's history: its stores must open, its nodes must work with
// today's, and all that its users could rely on must still be there.
package release

import (
	"bytes"
	"flag"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

var withController = flag.Bool("controller", false, "also check the Kubernetes controller, which takes minutes to compile")

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them than there are cores can run at once.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	rig.Main(m)
}

func needController(t *testing.T) {
	t.Helper()
	if !*withController {
		t.Skip(".ci/kubernetes runs this, with -controller")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run runs a program that must succeed in a folder, and returns its standard output.
func run(t *testing.T, folder, program string, arguments ...string) []byte {
	t.Helper()
	var complaints bytes.Buffer
	command := exec.Command(program, arguments...)
	command.Dir, command.Stderr = folder, &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", command, err, output, &complaints)
	}
	return output
}

// facts are statements about one version, such as "databelt send has --type".
type facts map[string]bool

func (f facts) add(words ...string) { f[strings.Join(words, " ")] = true }

// lostIn returns the facts that do not hold of another version.
func (f facts) lostIn(other facts) []string {
	var lost []string
	for fact := range f {
		if !other[fact] {
			lost = append(lost, fact)
		}
	}
	slices.Sort(lost)
	return lost
}

// wantKept fails for each fact of the release that no longer holds. The release
// must have the example, so that a search that finds nothing cannot pass.
func wantKept(t *testing.T, released, today facts, example string) {
	t.Helper()
	if !released[example] {
		t.Fatalf("%q is not among what was found in the release: %q", example, released.lostIn(nil))
	}
	for _, fact := range released.lostIn(today) {
		t.Errorf("true of the release, and not today: %s", fact)
	}
}
