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

// Binary returns the path of the databelt command, built with the race detector if the test is.
func Binary(tb testing.TB) string {
	tb.Helper()
	return Build(tb, "./cmd/databelt", fmt.Sprintf("-race=%t", raceEnabled()))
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
		command := exec.Command("go", slices.Concat([]string{"build", "-o", path}, flags, []string{folder})...)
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
