package telemetry

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/redact"
)

const (
	// flushPatience keeps a collector that is down from holding up a shutdown.
	flushPatience = 3 * time.Second
	maxSpanText   = 1024
)

// Tracing exports one node's spans.
type Tracing struct {
	provider *sdktrace.TracerProvider
	tracer   trace.Tracer
}

// StartTracing follows the OTEL_ variables. It returns nil if they ask for no traces.
func StartTracing(node string, log *slog.Logger) (*Tracing, error) {
	exporter, err := newExporter()
	if exporter == nil || err != nil {
		return nil, err
	}
	described, err := resource.New(context.Background(), resource.WithTelemetrySDK(),
		resource.WithAttributes(attribute.String("service.name", "databelt"), attribute.String("service.instance.id", node)),
		resource.WithFromEnv())
	if err != nil {
		log.Warn("ignoring part of OTEL_RESOURCE_ATTRIBUTES", "error", err)
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(described), sdktrace.WithBatcher(&loggedExporter{SpanExporter: exporter, log: log}))
	return &Tracing{provider, provider.Tracer("databelt.dev/databelt")}, nil
}

func newExporter() (sdktrace.SpanExporter, error) {
	setting := func(name string) string { return strings.ToLower(strings.TrimSpace(os.Getenv("OTEL_" + name))) }
	name := setting("TRACES_EXPORTER")
	// The standard default is a collector on this machine, which most nodes do not have.
	if name == "" && setting("EXPORTER_OTLP_ENDPOINT")+setting("EXPORTER_OTLP_TRACES_ENDPOINT") != "" {
		name = "otlp"
	}
	switch {
	case name == "" || name == "none" || setting("SDK_DISABLED") == "true":
		return nil, nil
	case name == "console":
		return stdouttrace.New()
	case name != "otlp":
		return nil, fmt.Errorf("OTEL_TRACES_EXPORTER %q: want otlp, console or none", name)
	}
	if protocol := cmp.Or(setting("EXPORTER_OTLP_TRACES_PROTOCOL"), setting("EXPORTER_OTLP_PROTOCOL")); protocol != "" && !strings.HasPrefix(protocol, "http/") {
		return nil, fmt.Errorf("the OTLP protocol %q is not supported; use http/protobuf and the collector's HTTP port, usually 4318", protocol)
	}
	return otlptracehttp.New(context.Background())
}

// loggedExporter reports to the node's log, once for each outage, in place of the SDK's process-wide handler.
type loggedExporter struct {
	sdktrace.SpanExporter
	log     *slog.Logger
	failing atomic.Bool
}

func (e *loggedExporter) ExportSpans(ctx context.Context, spans []sdktrace.ReadOnlySpan) error {
	err := e.SpanExporter.ExportSpans(ctx, spans)
	if wasFailing := e.failing.Swap(err != nil); err != nil && !wasFailing {
		e.log.Warn("cannot export spans; they are dropped until the collector takes them again", "error", redact.Secrets(err.Error()))
	}
	return nil
}

// Close exports the spans that are left.
func (t *Tracing) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), flushPatience)
	defer cancel()
	// A failure to export is already in the log.
	_ = t.provider.Shutdown(ctx)
}

// Start implements activity.Tracer.
func (t *Tracing) Start(operation activity.Operation, id string, parent map[string][]string) activity.Span {
	name, kind := destination("trigger", id), trace.SpanKindClient
	switch operation {
	case activity.Ingress:
		name, kind = destination("broker", id), trace.SpanKindServer
	case activity.Transfer:
		name, kind = destination("transfer", id), trace.SpanKindInternal
	}
	header := http.Header(parent)
	// A sender may name its span only in the event, by the distributed tracing extension.
	carrier := propagation.MapCarrier{"traceparent": header.Get("Ce-Traceparent"), "tracestate": header.Get("Ce-Tracestate")}
	if header.Get("Traceparent") != "" {
		carrier["traceparent"], carrier["tracestate"] = header.Get("Traceparent"), strings.Join(header["Tracestate"], ",")
	}
	_, started := t.tracer.Start(propagation.TraceContext{}.Extract(context.Background(), carrier), name, trace.WithSpanKind(kind))
	return span{started, name}
}

type span struct {
	otel trace.Span
	name string
}

func (s span) Over(headers map[string][]string) map[string][]string {
	over := make(http.Header, len(headers)+2)
	maps.Copy(over, headers)
	over.Del("Tracestate")
	propagation.TraceContext{}.Inject(trace.ContextWithSpan(context.Background(), s.otel), propagation.HeaderCarrier(over))
	return over
}

func (s span) End(what activity.Note) {
	defer s.otel.End()
	if !s.otel.IsRecording() {
		return
	}
	// OTLP refuses a whole batch for one string that is not UTF-8.
	clean := func(text string) string {
		return strings.ToValidUTF8(redact.Clip(redact.Secrets(text), maxSpanText), "?")
	}
	attributes := make([]attribute.KeyValue, 0, 12)
	for _, pair := range [...][2]string{
		{"messaging.system", "knative"}, {"messaging.destination.name", s.name}, {"messaging.message.id", what.Event},
		{"cloudevents.id", what.Event}, {"cloudevents.type", what.Type},
		{"databelt.workflow.id", what.Workflow}, {"databelt.state.key", what.Key}, {"databelt.peer", what.Peer},
	} {
		if pair[1] != "" {
			attributes = append(attributes, attribute.String(pair[0], clean(pair[1])))
		}
	}
	attributes = append(attributes, attribute.Int64("messaging.message.body.size", what.Size))
	if what.Attempt > 0 {
		attributes = append(attributes, attribute.Int("databelt.attempt", what.Attempt))
	}
	if what.Status > 0 {
		attributes = append(attributes, attribute.Int("http.response.status_code", what.Status))
	}
	s.otel.SetAttributes(attributes...)
	if what.Detail != "" {
		s.otel.SetStatus(codes.Error, clean(what.Detail))
	}
}
