package release

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) `)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[a-z0-9-]+)(?: (\S+))?  +(.*)$`)
	// A default that the help explains in words, after a colon, may be reworded.
	flagDefault = regexp.MustCompile(`\(default ([^ ]+?)(?:\)$|, )`)
)

// addHelp adds what the help says of a command, and of those below it.
func (f facts) addHelp(t *testing.T, program string, command ...string) {
	t.Helper()
	help := string(run(t, "", program, slices.Concat(command, []string{"--help"})...))
	name := strings.Join(slices.Concat([]string{filepath.Base(program)}, command), " ")
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		short, long, value, usage := match[1], match[2], match[3], match[4]
		f.add(name, "has", long)
		f.add(name, long, fmt.Sprint("takes a value: ", value != ""))
		if short != "" {
			f.add(name, long, "is also", short)
		}
		if preset := flagDefault.FindStringSubmatch(usage); preset != nil {
			f.add(name, long, "defaults to", preset[1])
		} else if !strings.Contains(usage, "(default") {
			f.add(name, long, "has no default")
		}
	}
	_, below, _ := strings.Cut(help, "Available Commands:\n")
	below, _, _ = strings.Cut(below, "\n\n")
	for _, match := range commandLine.FindAllStringSubmatch(below, -1) {
		f.add(name, "has", match[1])
		f.addHelp(t, program, slices.Concat(command, match[1:])...)
	}
}

func helpOf(t *testing.T, program string) facts {
	t.Helper()
	found := facts{}
	found.addHelp(t, program)
	return found
}

func TestCommandsAndFlagsAreKept(t *testing.T) {
	t.Parallel()
	wantKept(t, helpOf(t, releasedBinary(t)), helpOf(t, rig.Binary(t)), `databelt serve --max-payload defaults to "2GiB"`)
}

func TestTheFloodCommandsFlagsAreKept(t *testing.T) {
	t.Parallel()
	const folder = "./functions/flood/cmd/flood"
	wantKept(t, helpOf(t, buildReleased(t, folder, "-trimpath")), helpOf(t, rig.Build(t, folder)), "flood has --steps")
}

func TestTheControllersFlagsAreKept(t *testing.T) {
	needController(t)
	// It listens before it reads its flags.
	t.Setenv("DATABELT_LISTEN", "127.0.0.1:0")
	goFlag := regexp.MustCompile(`(?m)^  (-\S+)( \S+)?\s+.*?(\(default .*\))?$`)
	flagsOf := func(program string) facts {
		help, err := exec.Command(program, "-help").CombinedOutput()
		must(t, err)
		found := facts{}
		for _, match := range goFlag.FindAllStringSubmatch(string(help), -1) {
			found.add(strings.Fields(strings.Join(match[1:], " "))...)
		}
		return found
	}
	// With -trimpath the release would compile client-go a second time.
	const folder = "./cmd/controller"
	wantKept(t, flagsOf(buildReleased(t, folder)), flagsOf(rig.Build(t, folder)), "-kubeconfig string")
}

func TestEachFlagOfServeIsStillAVariable(t *testing.T) {
	t.Parallel()
	manifests := filepath.Join(t.TempDir(), "broker.yaml")
	must(t, os.WriteFile(manifests, []byte(rig.Broker()), 0o600))
	if !serves(t, rig.Binary(t), manifests) {
		t.Fatal("the node does not start with no bad variable")
	}
	released, today := facts{}, facts{}
	for _, match := range flagLine.FindAllStringSubmatch(string(run(t, "", releasedBinary(t), "serve", "--help")), -1) {
		if match[2] == "--help" {
			continue
		}
		// No flag accepts this value, so a node that starts has not read the variable.
		variable := "DATABELT_" + strings.ToUpper(strings.ReplaceAll(match[2][2:], "-", "_"))
		released.add("serve reads", variable)
		if !serves(t, rig.Binary(t), manifests, variable+"=no://such value,,") {
			today.add("serve reads", variable)
		}
	}
	wantKept(t, released, today, "serve reads DATABELT_PUBLIC_URL")
}

// serves reports whether a node that has only variables gets as far as serving.
func serves(t *testing.T, program, manifests string, variables ...string) bool {
	t.Helper()
	command := exec.Command(program, "serve")
	command.Dir = t.TempDir()
	command.Env = slices.Concat(os.Environ(), []string{
		"GORACE=atexit_sleep_ms=0", "DATABELT_FILENAME=" + manifests, "DATABELT_LISTEN=127.0.0.1:0", "DATABELT_ADMIN_LISTEN=127.0.0.1:0",
	}, variables)
	log, err := command.StderrPipe()
	must(t, err)
	must(t, command.Start())
	defer func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	}()
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if strings.Contains(lines.Text(), "msg=serving") {
			return true
		}
	}
	return false
}

// addJSON adds the path and the type of every value in a document.
func (f facts) addJSON(t *testing.T, name string, document []byte) {
	t.Helper()
	var top any
	if err := json.Unmarshal(document, &top); err != nil {
		t.Fatalf("%s: %v\n%s", name, err, document)
	}
	var visit func(path string, value any)
	visit = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for key, inner := range value {
				visit(path+"."+key, inner)
			}
		case []any:
			f.add(name, path, "is a list")
			for _, inner := range value {
				visit(path+"[]", inner)
			}
		case nil:
		default:
			f.add(name, path, fmt.Sprintf("is a %T", value))
		}
	}
	visit("", top)
}

func TestTheJSONOfCommandsThatNeedNoNodeIsKept(t *testing.T) {
	t.Parallel()
	// The release's own samples are the input, so these must also still load.
	samples := filepath.Join(releasedSource(t), "config", "samples")
	outputs := func(program string) facts {
		found := facts{}
		for _, command := range []string{
			"version",
			"check -f flood/workflow.yaml -f flood/nodes",
			"check -f orbits/walker.yaml -f orbits/workflow.yaml",
			"orbits orbits/made-up.tle",
			"plan -f flood/nodes --from edge --to eo-1 --size 10MB --slo 1s",
			"plan -f orbits/passes.yaml --from edge --to cloud --size 100MB --at 2026-07-24T11:50:00Z",
			"plan -f orbits/walker.yaml -f orbits/workflow.yaml --from drone --size 2MB --at 2026-07-24T12:00:00Z",
			"simulate --workflows 2 --duration 1m",
		} {
			found.addJSON(t, command, run(t, samples, program, append(strings.Fields(command), "--json")...))
		}
		return found
	}
	released := outputs(releasedBinary(t))
	wantKept(t, released, outputs(rig.Binary(t)), "version .platform is a string")
}
