package release

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

const controllerPackage = "databelt.dev/databelt/adapters/kubernetes"

// renamed has the internal types that exported signatures mention and that have
// another name now. No program outside this module could ever spell those names.
var renamed = strings.NewReplacer("internal/note.", "internal/activity.", "internal/census.Census", "internal/usage.Cache")

func onlyRenames(change string) bool {
	_, types, _ := strings.Cut(change, ": changed from ")
	before, after, isChange := strings.Cut(types, " to ")
	return isChange && before != after && renamed.Replace(before) == after
}

func TestTheExportedAPIIsKept(t *testing.T) {
	t.Parallel()
	listed := run(t, releasedSource(t), "go", "list", "-find", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	packages := slices.DeleteFunc(strings.Fields(string(listed)), func(path string) bool {
		return path == controllerPackage || strings.Contains(path+"/", "/internal/")
	})
	if !slices.Contains(packages, "databelt.dev/databelt/functions/sdk") {
		t.Fatalf("the release's packages are %q", packages)
	}
	for _, path := range packages {
		wantAPIKept(t, path)
	}
}

func TestTheControllersExportedAPIIsKept(t *testing.T) {
	needController(t)
	wantAPIKept(t, controllerPackage)
}

func wantAPIKept(t *testing.T, path string) {
	t.Helper()
	apidiff := filepath.Join(testenv.Root(), ".tools", "apidiff")
	if _, err := os.Stat(apidiff); err != nil {
		testenv.Missing(t, "apidiff is not installed; test/setup installs it")
	}
	released := filepath.Join(t.TempDir(), "api")
	run(t, releasedSource(t), apidiff, "-w", released, path)
	for change := range strings.Lines(string(run(t, testenv.Root(), apidiff, "-incompatible", released, path))) {
		if change = strings.TrimSpace(change); !onlyRenames(change) {
			t.Errorf("%s %s", path, change)
		}
	}
}
