package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// Main is the TestMain of a suite that uses Binary or Build: it removes the programs at the end.
func Main(m *testing.M) {
	code := m.Run()
	if buildFolder != "" {
		_ = os.RemoveAll(buildFolder)
	}
	os.Exit(code)
}

var (
	building    sync.Mutex
	buildFolder string
	built       = map[string]bool{}
)

// RaceInProcesses gives Binary the race detector. It is set if the test has it.
// A suite that loads its nodes may clear it in TestMain.
var RaceInProcesses = raceEnabled()

// Binary returns the path of the databelt command.
func Binary(tb testing.TB) string {
	tb.Helper()
	return Build(tb, "./cmd/databelt", fmt.Sprintf("-race=%t", RaceInProcesses))
}

// Build builds a command of this repository, once, and returns its path.
func Build(tb testing.TB, folder string, flags ...string) string {
	tb.Helper()
	building.Lock()
	defer building.Unlock()
	if buildFolder == "" {
		var err error
		if buildFolder, err = os.MkdirTemp("", "databelt-test-"); err != nil {
			tb.Fatal(err)
		}
	}
	path := filepath.Join(buildFolder, filepath.Base(folder))
	if !built[folder] {
		// "go run" keeps what it links in the build cache, where "go build" would link for each suite anew.
		command := exec.Command("go", slices.Concat([]string{"run", "-exec", "cp"}, flags, []string{folder, path})...)
		command.Dir = testenv.Root()
		if output, err := command.CombinedOutput(); err != nil {
			tb.Fatalf("building %s: %v\n%s", folder, err, output)
		}
		built[folder] = true
	}
	return path
}

func raceEnabled() bool {
	info, _ := debug.ReadBuildInfo()
	for _, setting := range info.Settings {
		if setting.Key == "-race" {
			return setting.Value == "true"
		}
	}
	return false
}
