package event

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/textproto"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/cloudevents/sdk-go/v2/binding"
	sdk "github.com/cloudevents/sdk-go/v2/event"
	sdkhttp "github.com/cloudevents/sdk-go/v2/protocol/http"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/testkit/testenv"
)

func overTheWire(t failer, header http.Header) http.Header {
	var wire bytes.Buffer
	if err := header.Write(&wire); err != nil {
		t.Fatalf("%v", err)
	}
	wire.WriteString("\r\n")
	received, err := textproto.NewReader(bufio.NewReader(&wire)).ReadMIMEHeader()
	if err != nil {
		t.Fatalf("%v", err)
	}
	return http.Header(received)
}

func readWithSDK(tb testing.TB, header http.Header, body string) *sdk.Event {
	tb.Helper()
	received, err := binding.ToEvent(tb.Context(), sdkhttp.NewMessage(header, io.NopCloser(strings.NewReader(body))))
	if err == nil {
		err = received.Validate()
	}
	if err != nil {
		tb.Fatalf("the SDK refuses %v %s: %v", header, body, err)
	}
	return received
}

type sample struct {
	attributes Attributes
	data       string
}

func conformanceEvents(t *testing.T, name string) []sample {
	text, err := os.ReadFile(testenv.Data(t, "conformance", "events", name))
	if err != nil {
		t.Fatal(err)
	}
	var samples []sample
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document struct {
			Context struct {
				Extensions map[string]string `yaml:"Extensions"`
				Core       map[string]string `yaml:",inline"`
			} `yaml:"ContextAttributes"`
			Data string `yaml:"Data"`
		}
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return samples
		} else if err != nil {
			t.Fatal(err)
		}
		var attributes Attributes
		for _, values := range []map[string]string{document.Context.Core, document.Context.Extensions} {
			for name, value := range values {
				attributes = append(attributes, Text(name, strings.TrimSpace(value)))
			}
		}
		// The files' block scalars end in a line break. Most JSON does not.
		samples = append(samples, sample{sorted(attributes), document.Data}, sample{sorted(attributes), strings.TrimSpace(document.Data)})
	}
}

func TestConformanceEventsWithTheSDK(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile(testenv.Data(t, "conformance", "cloudevents.json"))
	if err != nil {
		t.Fatal(err)
	}
	var samples []sample
	for _, name := range []string{"v1.yaml", "v1_minimum.yaml", "v03.yaml", "v03_minimum.yaml"} {
		samples = append(samples, conformanceEvents(t, name)...)
	}
	if len(samples) != 2*15 {
		t.Fatalf("found %d events, want 15", len(samples)/2)
	}
	for _, version := range []string{"1.0", "0.3"} {
		samples = append(samples, sample{minimal.With(Text("specversion", version), Text("datacontenttype", "image/png")), "\x89PNG\x00"})
	}
	for _, s := range samples {
		header := http.Header{}
		SetHeaders(header, s.attributes, false)
		body := structured(t, s.attributes, s.data, 7)
		document, err := jsonschema.UnmarshalJSON(strings.NewReader(body))
		if err = errors.Join(err, schema.Validate(document)); err != nil {
			t.Errorf("%s: %v", body, err)
		}
		for _, received := range []*sdk.Event{readWithSDK(t, overTheWire(t, header), s.data), readWithSDK(t, typed(StructuredType), body)} {
			if !survived(s.attributes, s.data, string(received.Data())) {
				t.Errorf("the SDK got %q, want %q", received.Data(), s.data)
			}
			sample{s.attributes, string(received.Data())}.checkSentBySDK(t, received)
		}
	}
}

func (s sample) checkSentBySDK(t *testing.T, sent *sdk.Event) {
	t.Helper()
	// Having read binary mode, the SDK would write raw bytes into a JSON string.
	if !utf8.ValidString(s.data) {
		sent.DataBase64 = true
		if old, ok := sent.Context.(*sdk.EventContextV03); ok {
			old.DataContentEncoding = new(sdk.Base64)
		}
	}
	for _, asJSON := range []bool{false, true} {
		ctx, want := binding.WithForceBinary(t.Context()), s.data
		if asJSON {
			ctx = binding.WithForceStructured(t.Context())
		}
		request := &http.Request{Header: http.Header{}}
		if err := sdkhttp.WriteRequest(ctx, binding.ToMessage(sent), request); err != nil {
			t.Fatal(err)
		}
		events, err := Read(overTheWire(t, request.Header), request.Body, request.ContentLength, false)
		attributes, data := only(t, events, err)
		if asJSON && !sent.DataBase64 && holdsJSON(sent.DataContentType()) {
			want = strings.TrimSpace(want)
		}
		attributes = attributes.Without("datacontentencoding")
		if s.attributes.Get("datacontenttype") == "" {
			attributes = attributes.Without("datacontenttype")
		}
		if !slices.Equal(sorted(attributes), sorted(s.attributes)) || data != want {
			t.Errorf("got %v %q, want %v %q", attributes, data, s.attributes, want)
		}
	}
}
