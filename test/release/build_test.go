package release

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// releasedCommit has stored format 1 and peer protocol 1.
const releasedCommit = "e2c780f12fc4f7f9039fc96f5b3e01ede127cdf0"

var (
	building sync.Mutex
	built    = map[string]bool{}
)

// releasedSource returns a folder with the release's files. It is in the user's
// cache and outlasts the tests, so that a later run compiles and links nothing.
func releasedSource(t *testing.T) string {
	t.Helper()
	building.Lock()
	defer building.Unlock()
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	folder := filepath.Join(cache, "databelt-test", releasedCommit)
	source := filepath.Join(folder, "source")
	if _, err := os.Stat(filepath.Join(source, "go.mod")); err == nil {
		return source
	}

	git := testenv.Program(t, "git")
	if exec.Command(git, "-C", testenv.Root(), "cat-file", "-e", releasedCommit+"^{commit}").Run() != nil {
		testenv.Missing(t, "the history lacks the released commit %s; a shallow clone gets it with git fetch --unshallow", releasedCommit)
	}
	must(t, os.MkdirAll(folder, 0o700))
	// The rename keeps another run from seeing half the files. It fails if that run was first.
	unpacked, err := os.MkdirTemp(folder, "unpacking-")
	must(t, err)
	defer os.RemoveAll(unpacked) //nolint:errcheck // What is left does no harm.
	archive := filepath.Join(t.TempDir(), "release.tar")
	run(t, testenv.Root(), git, "archive", "--output", archive, releasedCommit)
	run(t, unpacked, testenv.Program(t, "tar"), "-xf", archive)
	if err := os.Rename(unpacked, source); err != nil {
		_, absent := os.Stat(filepath.Join(source, "go.mod"))
		if absent != nil {
			t.Fatal(err)
		}
	}
	return source
}

// buildReleased builds a command of the release, and returns its path.
func buildReleased(t *testing.T, folder string, flags ...string) string {
	t.Helper()
	source := releasedSource(t)
	building.Lock()
	defer building.Unlock()
	path := filepath.Join(source, "..", filepath.Base(folder))
	if !built[folder] {
		// The cache may be inside some repository, whose state is not the release's.
		arguments := append([]string{"build", "-buildvcs=false", "-o", path}, flags...)
		run(t, source, "go", append(arguments, folder)...)
		built[folder] = true
	}
	return path
}

// releasedBinary returns the path of the release's databelt command.
func releasedBinary(t *testing.T) string {
	t.Helper()
	return buildReleased(t, "./cmd/databelt", "-trimpath")
}
