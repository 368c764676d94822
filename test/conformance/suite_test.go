// Package conformance drives serve processes over HTTP, as senders and functions do.
// Cases that turn on time get a node of their own, on the fake clock.
//
// The cases of TestRules are named after what a Knative Broker has to do: C is
// the meaning of Broker and Trigger fields, D the data plane, E CloudEvents and
// Q CloudEvents SQL. docs/knative.md says where Databelt chooses differently.
package conformance

import (
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestMain(m *testing.M) {
	// The cases mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "16")
	rig.Main(m)
}

var rules = map[string]func(*scene){
	"C21": deliveryIsInherited, "C22": retryFields, "C23": timeoutAndFormat, "C24": attributeFilters,
	"C25": filtersReplaceFilter, "C26": exactPrefixSuffix, "C27": nestedFilters,

	"D1": bothModesAndVersions, "D2": oneHostForAllBrokers, "D3": options, "D4": acceptedMeansStored,
	"D5": ingressStatuses, "D6": oneDeliveryForEachMatch, "D7": duplicatesAreDelivered, "D8": dataIsUntouched,
	"D9": subscriberStatuses, "D10": redirectsAreNotFollowed, "D11": preferReply, "D12": repliesAreRouted,
	"D13": answersThatAreNoEvent, "D14": backoff, "D15": retryAfter, "D16": finalFailures,
	"D17": errorAttributes, "D18": loopsEnd, "D19": arrivalTime, "D20": tracesContinue, "D21": passedHeaders,

	"E1": requiredAttributes, "E2": optionalAttributes, "E3": attributeTypes, "E4": attributeNames,
	"E5": contentTypeSelectsMode, "E6": percentEncoding, "E7": rawHeaders, "E8": jsonFormat,
	"E9": jsonSuffixAndBytes, "E10": batchesAndSize, "E11": dataref, "E12": partitionKey,
	"E13": sequence, "E14": traceAttributes, "E15": expiry, "E16": correlation,

	"Q1": sqlTypes, "Q2": sqlLexing, "Q3": sqlPrecedence, "Q4": sqlGrouping, "Q5": sqlOperators,
	"Q6": sqlLikeAndIn, "Q7": sqlCasts, "Q8": sqlFunctions, "Q9": sqlSubstrings, "Q10": sqlErrors,
	"Q11": sqlAsFilter, "Q12": sqlKit, "Q13": sqlKitTraps,
}

var timedRules = []string{"C21", "C23", "D14", "D15", "E15"}

func TestEveryRuleHasACase(t *testing.T) {
	for section, span := range map[string][2]int{"C": {21, 27}, "D": {1, 21}, "E": {1, 16}, "Q": {1, 13}} {
		for number := span[0]; number <= span[1]; number++ {
			if rule := fmt.Sprint(section, number); rules[rule] == nil {
				t.Errorf("%s has no case", rule)
			}
		}
	}
}

func TestRules(t *testing.T) {
	t.Parallel()
	cases := map[string]func(*scene){}
	for rule, play := range rules {
		if name := rule + "_" + nameOf(play); slices.Contains(timedRules, rule) {
			onFakeClock(t, name, play)
		} else {
			cases[name] = play
		}
	}
	share(t, rig.Options{}, cases)
}

func nameOf(play func(*scene)) string {
	name := runtime.FuncForPC(reflect.ValueOf(play).Pointer()).Name()
	return name[strings.LastIndexByte(name, '.')+1:]
}

func byName(plays ...func(*scene)) map[string]func(*scene) {
	cases := map[string]func(*scene){}
	for _, play := range plays {
		cases[nameOf(play)] = play
	}
	return cases
}

// scene is one case on a shared node, in a namespace of its own. A case declares
// its Triggers, calls start, and then sends its events.
type scene struct {
	*testing.T
	namespace string
	// broker is the manifest of the Broker named default, and objects those of all else.
	broker, objects string
	node            *rig.Node
	// alone is set if the case starts a node of its own.
	alone bool
}

// share runs cases in parallel on one cluster, whose first node takes their events.
func share(t *testing.T, options rig.Options, cases map[string]func(*scene)) {
	var scenes []*scene
	for i, name := range slices.Sorted(maps.Keys(cases)) {
		// Run returns when the case calls start, and the case goes on when share returns.
		t.Run(name, func(t *testing.T) {
			s := &scene{T: t, namespace: fmt.Sprint("case-", i), broker: rig.Broker()}
			scenes = append(scenes, s)
			cases[name](s)
		})
	}
	if len(scenes) == 0 {
		return
	}
	for _, s := range scenes {
		options.Manifests += s.manifests()
	}
	node := rig.Start(t, options).Nodes[0]
	for _, s := range scenes {
		s.node = node
	}
}

func onFakeClock(t *testing.T, name string, play func(*scene)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		rig.FakeClock(t, func(t *testing.T) { play(&scene{T: t, namespace: "timed", broker: rig.Broker(), alone: true}) })
	})
}

func (s *scene) manifests() string {
	return strings.ReplaceAll(s.broker+s.objects, "\nmetadata:\n", "\nmetadata:\n  namespace: "+s.namespace+"\n")
}

func (s *scene) start() {
	if s.alone {
		s.node = rig.Single(s, rig.Options{Manifests: s.manifests()})
		return
	}
	s.Parallel()
	if s.node == nil {
		s.Skip("the node did not start, which has failed the parent test")
	}
}

// withBroker moves a manifest of the rig's to another Broker.
func withBroker(name, manifest string) string {
	return strings.NewReplacer("  name: default\n", "  name: "+name+"\n", "  broker: default\n", "  broker: "+name+"\n").Replace(manifest)
}

// function declares a Trigger for the event type of the same name. Options are rig.Trigger's.
func (s *scene) function(name string, handle handler, options ...string) *rig.Subscriber {
	subscriber := rig.Subscribe(s, handle)
	s.objects += rig.Trigger(name, name, subscriber.URL, options...)
	return subscriber
}

// inOrder lets a marker event prove that all before it is over, retries included.
const inOrder = "order-by: source"

// watched is a function of which a case can tell that no more calls will come.
type watched struct {
	*rig.Subscriber
	scene     *scene
	eventType string
	markers   int
}

func (s *scene) watch(name string, handle handler, options ...string) *watched {
	subscriber := s.function(name, func(w http.ResponseWriter, call rig.Call) {
		if handle != nil && !isMarker(call) {
			handle(w, call)
		}
	}, append(options, inOrder)...)
	return &watched{Subscriber: subscriber, scene: s, eventType: name}
}

func isMarker(call rig.Call) bool { return call.Attribute("marker") != "" }

// settle waits until the deliveries of all events so far are over, and returns their calls.
func (w *watched) settle() []rig.Call {
	w.scene.Helper()
	w.markers++
	w.scene.send(w.eventType, "", "marker=true")
	var calls []rig.Call
	testenv.Eventually(w.scene, func() error {
		all := w.Calls()
		if calls = slices.DeleteFunc(slices.Clone(all), isMarker); len(all)-len(calls) < w.markers {
			return fmt.Errorf("%s has had %d calls, and not the marker", w.eventType, len(calls))
		}
		return nil
	})
	return calls
}

// exactly settles, and demands a number of calls.
func (w *watched) exactly(count int) []rig.Call {
	w.scene.Helper()
	calls := w.settle()
	if len(calls) != count {
		w.scene.Fatalf("%s had %d calls, want %d: %v", w.eventType, len(calls), count, valuesOf(calls, "id"))
	}
	return calls
}

// refusesManifest checks that serve does not start with a Trigger, and says why.
func (s *scene) refusesManifest(triggerOption string, reasons ...string) {
	s.Helper()
	folder := s.TempDir()
	file := filepath.Join(folder, "bad.yaml")
	if err := os.WriteFile(file, []byte(rig.Broker()+rig.Trigger("faulty", "", "http://127.0.0.1:1", triggerOption)), 0o600); err != nil {
		s.Fatal(err)
	}
	ctx, cancel := patiently(s)
	defer cancel()
	serve := exec.CommandContext(ctx, rig.Binary(s), "serve", "-f", file, "--store", filepath.Join(folder, "store"), "--listen", "127.0.0.1:0")
	serve.Env = append(os.Environ(), "DATABELT_ADMIN_LISTEN=127.0.0.1:0", "GORACE=atexit_sleep_ms=0")
	output, _ := serve.CombinedOutput()
	if code := serve.ProcessState.ExitCode(); code != 2 {
		s.Errorf("with %.100s serve exited with %d, want 2", triggerOption, code)
	}
	mentions(s, string(output), append(reasons, "bad.yaml", "default/faulty")...)
}
