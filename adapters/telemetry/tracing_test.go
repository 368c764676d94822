package telemetry

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/activity"
)

func TestTheVariablesDecideWhetherThereIsTracing(t *testing.T) {
	collector := httptest.NewServer(http.NotFoundHandler())
	defer collector.Close()
	endpoint := "EXPORTER_OTLP_ENDPOINT=" + collector.URL
	for variables, want := range map[string]string{
		"": "off", endpoint: "on", "TRACES_EXPORTER=Console": "on", "TRACES_EXPORTER=zipkin": "refused",
		endpoint + " TRACES_EXPORTER=none": "off", endpoint + " SDK_DISABLED=TRUE": "off", endpoint + " EXPORTER_OTLP_PROTOCOL=grpc": "refused",
	} {
		t.Run(want, func(t *testing.T) {
			for variable := range strings.FieldsSeq(variables) {
				name, value, _ := strings.Cut(variable, "=")
				t.Setenv("OTEL_"+name, value)
			}
			got := "off"
			if tracing, err := StartTracing("a", slog.New(slog.DiscardHandler)); err != nil {
				got = "refused"
			} else if tracing != nil {
				got = "on"
				tracing.Close()
			}
			if got != want {
				t.Errorf("%s: %s", variables, got)
			}
		})
	}
}

func TestAnEventsOwnTraceparentIsFollowedAndAFailedExportIsLogged(t *testing.T) {
	const trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-"
	collector := httptest.NewServer(http.NotFoundHandler())
	defer collector.Close()
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.URL)
	var log strings.Builder
	tracing, err := StartTracing("a", slog.New(slog.NewTextHandler(&log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	span := tracing.Start(activity.Ingress, "ns/b", http.Header{"Ce-Traceparent": {trace + "00f067aa0ba902b7-01"}})
	if got := span.Over(nil)["Traceparent"]; len(got) != 1 || !strings.HasPrefix(got[0], trace) {
		t.Errorf("traceparent %q", got)
	}
	span.End(activity.Note{Detail: "\xff"})
	if tracing.Close(); !strings.Contains(log.String(), "404") {
		t.Errorf("the log has %q", log.String())
	}
}
