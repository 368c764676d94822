package release

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// source is what the product's Go files spell out, apart from tests and their helpers.
type source struct {
	texts   facts
	structs []jsonStruct
}

// jsonStruct is a struct with JSON tags.
type jsonStruct struct {
	file   string
	fields facts
}

var (
	reading sync.Mutex
	sources = map[string]*source{}
)

func readSource(t *testing.T, root string) *source {
	t.Helper()
	reading.Lock()
	defer reading.Unlock()
	if sources[root] != nil {
		return sources[root]
	}
	s := &source{texts: facts{}}
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		name := entry.Name()
		if entry.IsDir() && (name[0] == '.' || name == "node_modules" || strings.HasPrefix(name, "test")) {
			return fs.SkipDir
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err == nil {
			s.addFile(filepath.ToSlash(path[len(root)+1:]), file)
		}
		return err
	}))
	sources[root] = s
	return s
}

func (s *source) addFile(name string, file *ast.File) {
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.BasicLit:
			if text, err := strconv.Unquote(node.Value); err == nil {
				s.texts.add(text)
			}
		case *ast.StructType:
			if fields := jsonFields(node); len(fields) > 0 {
				s.structs = append(s.structs, jsonStruct{name, fields})
			}
		}
	}
}

func jsonFields(declared *ast.StructType) facts {
	fields := facts{}
	for _, field := range declared.Fields.List {
		if field.Tag == nil {
			continue
		}
		tag, _ := strconv.Unquote(field.Tag.Value)
		if name, _, _ := strings.Cut(reflect.StructTag(tag).Get("json"), ","); name != "" && name != "-" {
			fields.add(name)
		}
	}
	return fields
}

// matching returns the string literals that the pattern matches whole.
func (s *source) matching(pattern string) facts {
	whole, found := regexp.MustCompile(`^(?:`+pattern+`)$`), facts{}
	for text := range s.texts {
		if whole.MatchString(text) {
			found.add(text)
		}
	}
	return found
}

// This reaches what no node here shows: the controller, the SDK and the rarer options of commands.
func TestTheNamesThatOthersUseAreStillInTheSource(t *testing.T) {
	t.Parallel()
	released, today := readSource(t, releasedSource(t)), readSource(t, testenv.Root())
	for example, pattern := range map[string]string{
		"DATABELT_EXTENDER_LISTEN": `DATABELT_[A-Z_]+`,
		"Databelt-Step":            `Databelt-[A-Za-z-]+`,
		"knativeerrorcode":         `knative[a-z]+`,
		"knative.dev/dependency":   `[a-z.]*(knative|databelt)\.dev/[a-z.-]+`,
		"/_api/v1/routes":          `(POST )?/_api/v1/(routes|scheduler/)|filter|prioritize`,
	} {
		wantKept(t, released.matching(pattern), today.matching(pattern), example)
	}
}

// This reaches the fields that are left out when empty, and those of bench and demo, which take too long to run.
func TestTheJSONFieldsOfOutputsAndManifestsAreStillDeclared(t *testing.T) {
	t.Parallel()
	// Stores and the messages between nodes are tested by use. The page's data may change with the page.
	private := regexp.MustCompile(`^(broker|adapters/admin|internal/census|internal/history/history\.go)`)
	today, checked := readSource(t, testenv.Root()).structs, 0
	for _, released := range readSource(t, releasedSource(t)).structs {
		if private.MatchString(released.file) {
			continue
		}
		checked++
		// Types may be renamed and moved, so a struct is known by its fields alone.
		nearest := slices.MinFunc(today, func(a, b jsonStruct) int {
			return len(released.fields.lostIn(a.fields)) - len(released.fields.lostIn(b.fields))
		})
		if lost := released.fields.lostIn(nearest.fields); len(lost) > 0 {
			t.Errorf("no struct has all the JSON fields of one in the release's %s; the nearest, in %s, lacks %q", released.file, nearest.file, lost)
		}
	}
	if checked == 0 {
		t.Error("no struct was found in the release")
	}
}
