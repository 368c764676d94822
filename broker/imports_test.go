package broker

import (
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

const module = "databelt.dev/databelt/"

// layers are the repository's folders, from the top. A package may import its own
// folder and those of lower layers. Folders of one layer never import each other.
var layers = [][]string{
	{"test"},
	{"cmd"},
	{"internal/node"},
	{"adapters", "broker", "functions"},
	{"internal/testkit"},
	{"internal"},
	{"placement", "state"},
}

// parts are the packages of broker/internal. Each may import only those before it.
var parts = []string{
	"group", "retry", "report", "events", "lane", "routing", "ledger", "settle", "payload", "space", "link", "transfer", "placer", "parttest",
	"names", "outbound", "deadletter", "join", "replica", "handover", "rebuild", "drain", "grant", "httpio", "dedupe", "intake", "deliver",
}

func folderOf(path string) (folder string, layer int) {
	for layer, folders := range layers {
		for _, folder := range folders {
			if strings.HasPrefix(path+"/", folder+"/") {
				return folder, layer
			}
		}
	}
	return "", -1
}

func isForTests(path string) bool {
	folder, _ := folderOf(path)
	return folder == "test" || folder == "internal/testkit" || path == "broker/internal/parttest"
}

// whyNot says why a package may not import another, or returns "".
func whyNot(from, to string) string {
	fromFolder, fromLayer := folderOf(from)
	toFolder, toLayer := folderOf(to)
	fromPart, isPart := strings.CutPrefix(from, "broker/internal/")
	toPart, ofPart := strings.CutPrefix(to, "broker/internal/")
	switch {
	case fromLayer < 0 || toLayer < 0 || ofPart && !slices.Contains(parts, toPart):
		return "one of them has no place in the lists of this test"
	case isForTests(to) && !isForTests(from):
		return "that is for tests"
	case toFolder != fromFolder && toLayer <= fromLayer:
		return "imports must point down"
	case isPart && (to == "broker" || ofPart && slices.Index(parts, toPart) > slices.Index(parts, fromPart)):
		return "a part reaches a later one only through a function that broker.New gives it"
	}
	return ""
}

func TestImportsPointDown(t *testing.T) {
	root, imports := testenv.Root(), 0
	err := filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
		if err == nil && (entry.Name() == "node_modules" || path != root && entry.IsDir() && entry.Name()[0] == '.') {
			return filepath.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		from, err := filepath.Rel(root, filepath.Dir(path))
		for _, spec := range file.Imports {
			if to, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours {
				if imports++; whyNot(from, to) != "" {
					t.Errorf("%s imports %s: %s", from, to, whyNot(from, to))
				}
			}
		}
		return err
	})
	if err != nil || imports == 0 {
		t.Fatalf("found %d imports: %v", imports, err)
	}
}

func TestTheRuleOnImportsRefusesEachKindOfBreach(t *testing.T) {
	for _, pair := range [][2]string{
		{"internal/routes", "broker"}, {"internal/routes", "internal/node"}, {"broker", "adapters/disk"}, {"functions/sdk", "broker"},
		{"state", "placement"}, {"placement", "internal/units"}, {"broker", "internal/testkit/memstore"}, {"tools", "state"},
		{"broker/internal/ledger", "broker/internal/payload"}, {"broker/internal/lane", "broker"}, {"broker", "broker/internal/new"},
	} {
		if whyNot(pair[0], pair[1]) == "" {
			t.Errorf("%s may import %s", pair[0], pair[1])
		}
	}
}
