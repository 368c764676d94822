package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestOtherProjects(t *testing.T) {
	t.Parallel()
	share(t, rig.Options{}, byName(conformanceEvents, goSDK))
}

// specimen is an event of the CloudEvents conformance project.
type specimen struct {
	attributes map[string]string
	data       string
}

func readSpecimens(tb testing.TB) []specimen {
	var specimens []specimen
	paths, _ := filepath.Glob(filepath.Join(testenv.Data(tb, "conformance", "events"), "*.yaml"))
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			tb.Fatal(err)
		}
		for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
			var document struct {
				Context struct {
					Extensions map[string]string `yaml:"Extensions"`
					Core       map[string]string `yaml:",inline"`
				} `yaml:"ContextAttributes"`
				Data string `yaml:"Data"`
			}
			if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				tb.Fatal(err)
			}
			for name, value := range document.Context.Extensions {
				// A block scalar ends in a line break, which no attribute may have.
				document.Context.Core[name] = strings.TrimSpace(value)
			}
			specimens = append(specimens, specimen{document.Context.Core, document.Data})
		}
	}
	return specimens
}

func (e specimen) holdsJSON() bool {
	contentType := e.attributes["datacontenttype"]
	return contentType == "" || strings.Contains(contentType, "json")
}

// members returns the event's members in the JSON format, as JSON text.
func (e specimen) members() map[string]string {
	texts := map[string]string{"data": fmt.Sprintf("%q", e.data)}
	if e.holdsJSON() {
		texts["data"] = strings.TrimSpace(e.data)
	}
	for name, value := range e.attributes {
		texts[name] = fmt.Sprintf("%q", value)
	}
	return texts
}

func conformanceEvents(s *scene) {
	specimens := readSpecimens(s)
	equal(s, "the number of events", len(specimens), 15)
	binary, structured := rig.Subscribe(s, nil), rig.Subscribe(s, nil)
	s.objects += rig.Trigger("binary", "", binary.URL) + rig.Trigger("json", "", structured.URL, asJSON)
	s.start()
	for _, e := range specimens {
		var attributes, pairs []string
		for name, value := range e.attributes {
			attributes = append(attributes, name+"="+value)
		}
		for name, text := range e.members() {
			pairs = append(pairs, fmt.Sprintf("%q:%s", name, text))
		}
		arrives := func(data string) {
			call := binary.Next()
			has(s, call, attributes...)
			carries(s, call, data)
			got := members(s, structured.Next())
			for name, text := range e.members() {
				equal(s, name+" of "+e.attributes["id"], got[name], text)
			}
		}
		s.send("", e.data, attributes...)
		arrives(e.data)
		if s.sendJSON("{" + strings.Join(pairs, ",") + "}"); e.holdsJSON() {
			arrives(strings.TrimSpace(e.data))
		} else {
			arrives(e.data)
		}
	}
}

// receiveWithSDK runs an sdk-go function until the case ends, and returns its URL.
func (s *scene) receiveWithSDK(function func(cloudevents.Event) *cloudevents.Event) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		s.Fatal(err)
	}
	client, err := cloudevents.NewClientHTTP(cloudevents.WithListener(listener))
	if err != nil {
		s.Fatal(err)
	}
	ended := make(chan error)
	go func() { ended <- client.StartReceiver(s.Context(), function) }()
	s.Cleanup(func() {
		if err := <-ended; err != nil {
			s.Errorf("the function ended with %v", err)
		}
	})
	return "http://" + listener.Addr().String()
}

// goSDK has an unmodified client send to an unmodified function, which replies to another.
func goSDK(s *scene) {
	s.broker = rig.Broker("payload: data")
	arrived := make(chan cloudevents.Event, 1)
	relay := s.receiveWithSDK(func(e cloudevents.Event) *cloudevents.Event {
		reply := e.Clone()
		reply.SetType(e.Type() + ".relayed")
		return &reply
	})
	last := s.receiveWithSDK(func(e cloudevents.Event) *cloudevents.Event {
		arrived <- e
		return nil
	})
	for _, format := range []string{"binary", "json"} {
		delivery := "delivery: {format: " + format + "}"
		s.objects += rig.Trigger("relay-"+format, format, relay, delivery) + rig.Trigger("last-"+format, format+".relayed", last, delivery)
	}
	sender, err := cloudevents.NewClientHTTP()
	if err != nil {
		s.Fatal(err)
	}
	s.start()
	ctx, cancel := patiently(s)
	defer cancel()
	ctx = cloudevents.ContextWithTarget(ctx, s.ingress())

	for _, mode := range []context.Context{cloudevents.WithEncodingBinary(ctx), cloudevents.WithEncodingStructured(ctx)} {
		for _, format := range []string{"binary", "json"} {
			for _, payload := range []struct {
				contentType string
				data        any
			}{
				{"application/json", map[string]int{"depth": 3}},
				{"application/json", []string{strings.Repeat("é\"", threshold)}},
				{"text/plain", "a \"line\"\n"},
				{"image/tiff", []byte(large)},
			} {
				sent := sdkEvent(s, format, payload.contentType, payload.data)
				if result := sender.Send(mode, sent); !cloudevents.IsACK(result) {
					s.Fatal(result)
				}
				select {
				case got := <-arrived:
					sameEvent(s, got, sent)
				case <-ctx.Done():
					s.Fatalf("%s as %s did not arrive", payload.contentType, format)
				}
			}
		}
	}
}

func sdkEvent(tb testing.TB, eventType, contentType string, data any) cloudevents.Event {
	e := cloudevents.NewEvent()
	e.SetID("1")
	e.SetSource("/test")
	e.SetType(eventType)
	e.SetSubject("100% of a%20b é")
	e.SetExtension("count", 7)
	if err := e.SetData(contentType, data); err != nil {
		tb.Fatal(err)
	}
	return e
}

func sameEvent(tb testing.TB, got, sent cloudevents.Event) {
	tb.Helper()
	extensions := maps.Clone(got.Extensions())
	delete(extensions, "knativearrivaltime")
	delete(extensions, "workflowid")
	equal(tb, "the attributes", fmt.Sprintln(got.ID(), got.Source(), got.Type(), got.Subject(), got.DataContentType(), extensions),
		fmt.Sprintln(sent.ID(), sent.Source(), sent.Type()+".relayed", sent.Subject(), sent.DataContentType(), sent.Extensions()))
	equal(tb, "the data", string(got.Data()), string(sent.Data()))
}
