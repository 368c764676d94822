package knative

import (
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

var threeNodes = NewNodes(placement.Topology{Nodes: []placement.Node{
	{Name: "sat-1", Address: "http://a"}, {Name: "cloud", Address: "http://b"}, {Name: "relay"},
}})

// options are annotations without their prefix.
type options map[string]string

func metadataWith(given options) Metadata {
	m := Metadata{Namespace: "ns", Name: "x", Annotations: map[string]string{}}
	for name, value := range given {
		if !strings.Contains(name, "/") {
			name = prefix + name
		}
		m.Annotations[name] = value
	}
	return m
}

func translate(onBroker, onTrigger options) (*Parent, routes.Trigger, []FieldError) {
	parent, brokerErrs := TranslateBroker(&Broker{Metadata: metadataWith(onBroker)}, Resolved{}, threeNodes)
	trigger, errs := TranslateTrigger(&Trigger{Metadata: metadataWith(onTrigger), Spec: TriggerSpec{Broker: "x"}}, parent, Resolved{}, threeNodes)
	return parent, trigger, append(brokerErrs, errs...)
}

func expectOne(t *testing.T, errs []FieldError, field, reason string) {
	t.Helper()
	if len(errs) != 1 || !strings.Contains(errs[0].Field, field) || !strings.Contains(errs[0].Reason, reason) {
		t.Errorf("got %v; want one error in %s with %q", errs, field, reason)
	}
}

func expectEqual[T any](t *testing.T, got, want T, errs []FieldError) {
	t.Helper()
	if len(errs) > 0 || !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v, %v\nwant %+v", got, errs, want)
	}
}

func TestEveryAnnotation(t *testing.T) {
	digest := strings.Repeat("ab", 32)
	parent, trigger, errs := translate(options{
		"threshold": "1MiB", "policy": "Path", "states": "sar=sat-1, summary = cloud,", "token-sha256": strings.ToUpper(digest),
		"durability": "REPLICATED", "retention": "P1D", "concurrency": "8", "node": "cloud",
	}, options{
		"payload": " Data ", "slo": "60ms", "replicas": "sat-1=http://a/?x=1,cloud=https://b", "emits": "a\nb, a", "fusion-group": "g",
		"needs": "sar,summary/{subject}-{zone}", "join": "l,r", "join-timeout": "PT10S", "concurrency": "4", "order-by": "subject",
		"grace": "0", "header-encoding": "percent", "example.com/slo": "not ours",
	})
	expectEqual(t, trigger.Options, routes.Options{
		Threshold: 1 << 20, PayloadData: true, Policy: placement.Path, SLO: 60 * time.Millisecond,
		Replicas: []routes.Replica{{Node: "sat-1", URL: "http://a/?x=1"}, {Node: "cloud", URL: "https://b"}},
		Emits:    []string{"a", "b"}, FusionGroup: "g", Needs: []string{"sar", "summary/{subject}-{zone}"}, Join: []string{"l", "r"},
		JoinTimeout: 10 * time.Second, Concurrency: 4, OrderBy: "subject", Retention: 24 * time.Hour, Replicated: true, PercentHeaders: true,
	}, errs)
	expectEqual(t, parent.Broker.Homes, map[string]string{"sar": "sat-1", "summary": "cloud"}, nil)
	expectEqual(t, parent.Broker.TokenDigests, []string{digest}, nil)
	expectEqual(t, parent.Broker.Options.Concurrency, 8, nil)
}

func TestTriggerDeclinesWhatItWouldInherit(t *testing.T) {
	_, trigger, errs := translate(
		options{"slo": "1s", "states": "s=cloud", "needs": "s", "order-by": "id", "node": "cloud", "fusion-group": "g", "payload": "data"},
		options{"slo": "none", "needs": "None", "order-by": "", "node": "", "fusion-group": "NONE", "payload": "key"})
	want := routes.DefaultOptions()
	want.FusionGroup = routes.NoFusion
	expectEqual(t, trigger.Options, want, errs)
}

func TestBadAnnotations(t *testing.T) {
	for _, c := range []struct {
		on                  kind
		name, value, reason string
	}{
		{triggerKind, "treshold", "1", `did you mean "databelt.dev/threshold"`},
		{triggerKind, "fusionGroup", "g", `did you mean "databelt.dev/fusion-group"`},
		{triggerKind, "databelt.io/slo", "1s", `did you mean "databelt.dev/slo"`},
		{triggerKind, "colour", "red", "the choices are threshold, payload"},
		{triggerKind, "policy", "succesror", `did you mean "successor"`},
		{triggerKind, "payload", "bytes", "the choices are key, data"},
		{triggerKind, "threshold", "10Mb", "bits or bytes"},
		{triggerKind, "slo", "60", "no unit"},
		{triggerKind, "retention", "0", "above zero"},
		{triggerKind, "concurrency", "0", "from 1 to"},
		{triggerKind, "order-by", "Subject", `did you mean "subject"`},
		{triggerKind, "fusion-group", "a,b", "not a valid name"},
		{triggerKind, "node", "sat1", `did you mean "sat-1"`},
		{triggerKind, "node", "relay", "no address"},
		{triggerKind, "replicas", "cloud", "node=URL"},
		{triggerKind, "replicas", "cloud=b:80", "http://"},
		{triggerKind, "replicas", "relay=http://b", "no address"},
		{triggerKind, "replicas", "cloud=http://a,cloud=http://b", "twice"},
		{triggerKind, "emits", "a b", "commas"},
		{triggerKind, "emits", "a.*", "wildcards"},
		{triggerKind, "join", "input,b", "share its name"},
		{triggerKind, "needs", "summray", `did you mean "summary"`},
		{triggerKind, "needs", "{subject}/x", "before its first slash"},
		{triggerKind, "needs", "summary/{subject", "partner"},
		{triggerKind, "needs", "summary/{a-b}", "event attribute"},
		{triggerKind, "needs", "summary/", "nothing after"},
		{triggerKind, "states", "s=cloud", "belongs on a Broker"},
		{triggerKind, "token-sha256", "x", "belongs on a Broker"},
		{brokerKind, "join", "a,b", "belongs on a Trigger"},
		{brokerKind, "emits", "a", "belongs on a Trigger"},
		{brokerKind, "replicas", "cloud=http://a", "belongs on a Trigger"},
		{brokerKind, "states", "s=moon", `no node "moon"`},
		{brokerKind, "states", "s=cloud,s=sat-1", "twice"},
		{brokerKind, "states", "a/b=cloud", "not a valid name"},
		{brokerKind, "states", "input=cloud", "taken"},
		{brokerKind, "token-sha256", " ", "no digest"},
		{brokerKind, "token-sha256", "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", "empty token"},
	} {
		t.Run(c.name+"="+c.value, func(t *testing.T) {
			given := map[kind]options{brokerKind: {"states": "summary=cloud"}, triggerKind: {}}
			given[c.on][c.name] = c.value
			_, _, errs := translate(given[brokerKind], given[triggerKind])
			expectOne(t, errs, c.name+"]", c.reason)
		})
	}
	_, _, errs := translate(nil, options{"node": "cloud", "replicas": "cloud=http://a"})
	expectOne(t, errs, "replicas", "contradicts")
	_, _, errs = translate(nil, options{"emits": strings.Repeat("a", maxAnnotationBytes)})
	expectOne(t, errs, "metadata.annotations", "256KiB")
	if _, _, errs = translate(nil, options{"needs": "a,b", "slo": "x"}); len(errs) != 3 {
		t.Errorf("three faults gave %v", errs)
	}
}

func TestSecretsStayOutOfErrors(t *testing.T) {
	_, _, errs := translate(options{"token-sha256": "hunter2"}, options{"replicas": "cloud=ftp://me:hunter2@host,sat-1=http://me:hunter2%@host"})
	if text := fmt.Sprint(errs); len(errs) != 3 || strings.Contains(text, "hunter2") {
		t.Error(text)
	}
}

func TestWithoutTopologyAnyNodeNameServes(t *testing.T) {
	parent, errs := TranslateBroker(&Broker{Metadata: metadataWith(options{"node": "moon", "states": "s=mars"})}, Resolved{}, Nodes{})
	expectEqual(t, parent.Broker.Options.Node, "moon", errs)
}

func TestFilterAndJoin(t *testing.T) {
	parent, _, _ := translate(nil, nil)
	errorsOf := func(join string, e filter.Expression) []FieldError {
		_, errs := TranslateTrigger(&Trigger{metadataWith(options{"join": join}), TriggerSpec{Broker: "x", Filters: []filter.Expression{e}}}, parent, Resolved{}, Nodes{})
		return errs
	}
	byPrefix := filter.Expression{Prefix: map[string]string{"type": "a."}}
	expectEqual(t, errorsOf("a.l,a.r", byPrefix), nil, nil)
	expectOne(t, errorsOf("a.l,b.r", byPrefix), "join", `"b.r"`)
	expectOne(t, errorsOf("", filter.Expression{Not: &filter.Expression{CESQL: "type ="}}), "spec.filters[0].not.cesql", "")
}

func TestDelivery(t *testing.T) {
	brokerSink, ownSink := &routes.Destination{URL: "http://broker"}, &routes.Destination{URL: "http://own"}
	full := &Delivery{
		DeadLetterSink: &Destination{}, Retry: new(int32(3)), BackoffPolicy: new("linear"), BackoffDelay: new("PT1S"),
		Timeout: new("PT2S"), RetryAfterMax: new("PT0S"), Format: new("json"),
	}
	fromFull := routes.Delivery{
		Retry: 3, Linear: true, BackoffDelay: time.Second, Timeout: 2 * time.Second, RetryAfterMax: new(time.Duration(0)),
		Structured: true, DeadLetterSink: brokerSink,
	}
	deliveryOf := func(onBroker, onTrigger *Delivery) (routes.Delivery, []FieldError) {
		parent, _ := TranslateBroker(&Broker{metadataWith(nil), BrokerSpec{Delivery: onBroker}}, Resolved{DeadLetterSink: brokerSink}, Nodes{})
		trigger, errs := TranslateTrigger(&Trigger{metadataWith(nil), TriggerSpec{Broker: "x", Delivery: onTrigger}}, parent, Resolved{DeadLetterSink: ownSink}, Nodes{})
		return trigger.Delivery, errs
	}
	const usualDelay = 200 * time.Millisecond
	for name, c := range map[string]struct {
		onBroker, onTrigger *Delivery
		want                routes.Delivery
	}{
		"none anywhere":         {nil, nil, routes.Delivery{Retry: 10, BackoffDelay: usualDelay}},
		"inherited":             {full, nil, fromFull},
		"empty block":           {full, &Delivery{}, fromFull},
		"all but sink replaced": {full, &Delivery{Retry: new(int32(0))}, routes.Delivery{BackoffDelay: usualDelay, DeadLetterSink: brokerSink}},
		"own sink":              {full, &Delivery{DeadLetterSink: &Destination{}}, routes.Delivery{BackoffDelay: usualDelay, DeadLetterSink: ownSink}},
		"no delay":              {nil, &Delivery{BackoffDelay: new("PT0S")}, routes.Delivery{}},
	} {
		t.Run(name, func(t *testing.T) {
			got, errs := deliveryOf(c.onBroker, c.onTrigger)
			expectEqual(t, got, c.want, errs)
		})
	}
	for field, c := range map[string]struct {
		block  Delivery
		reason string
	}{
		"retry":         {Delivery{Retry: new(int32(-1))}, "negative"},
		"backoffPolicy": {Delivery{BackoffPolicy: new("Linear")}, `did you mean "linear"`},
		"backoffDelay":  {Delivery{BackoffDelay: new("200ms")}, "write PT0.2S"},
		"timeout":       {Delivery{Timeout: new("PT0S")}, "above zero"},
		"retryAfterMax": {Delivery{RetryAfterMax: new("-PT1S")}, "negative"},
		"format":        {Delivery{Format: new("structured")}, "binary, json"},
	} {
		_, errs := deliveryOf(nil, &c.block)
		expectOne(t, errs, "spec.delivery."+field, c.reason)
	}
}

func TestResolve(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	ref := &Reference{APIVersion: "v1", Kind: "Service", Name: "h"}
	lookup := func(ref Reference) (*url.URL, error) {
		if ref.Name != "h" {
			return nil, errors.New("not found")
		}
		return url.Parse("http://h." + ref.Namespace + "/a/b")
	}
	for want, d := range map[string]Destination{
		"http://h.ns/a/b": {Ref: ref}, "http://h.ns/x": {Ref: ref, URI: "/x"}, "http://h.ns/a/x?q": {Ref: ref, URI: "x?q"},
		"https://[::1]:8/": {URI: " HTTPS://[::1]:8/", CACerts: certificate},
	} {
		got, errs := d.Resolve("f", "ns", lookup)
		expectEqual(t, got, routes.Destination{URL: want, CACerts: d.CACerts}, errs)
	}
	for want, d := range map[[2]string]Destination{
		{"f", "required"}:            {},
		{"f.uri", "relative"}:        {Ref: ref, URI: "http://other/"},
		{"f.uri", "absolute"}:        {URI: "localhost:8080"},
		{"f.uri", "no host"}:         {URI: "http:///x"},
		{"f.uri", "port"}:            {URI: "http://h:80800"},
		{"f.uri", "must begin"}:      {URI: "databelt:///ns/b"},
		{"f.CACerts", "PEM"}:         {URI: "https://h", CACerts: "ca.pem"},
		{"f.ref.kind", "required"}:   {Ref: &Reference{APIVersion: "v1", Name: "h"}},
		{"f.ref", "not found"}:       {Ref: &Reference{APIVersion: "v1", Kind: "Service", Name: "gone"}},
		{"f.ref.name", "valid name"}: {Ref: &Reference{APIVersion: "v1", Kind: "Service", Name: "evil.example/"}},
	} {
		_, errs := d.Resolve("f", "ns", lookup)
		expectOne(t, errs, want[0], want[1])
	}
}

func TestSeal(t *testing.T) {
	seal := func(group string, names ...string) (string, []string) {
		doc := routes.Document{Version: fmt.Sprint(names)}
		for _, name := range names {
			doc.Triggers = append(doc.Triggers, routes.Trigger{Name: name, Options: routes.Options{FusionGroup: group}})
		}
		Seal(&doc)
		var order []string
		for _, trigger := range doc.Triggers {
			order = append(order, trigger.Name)
		}
		return doc.Version, order
	}
	forward, _ := seal("", "a", "b")
	backward, _ := seal("", "b", "a")
	other, _ := seal("", "a", "c")
	if forward != backward || forward == other {
		t.Errorf("versions: %s, reordered %s, changed %s", forward, backward, other)
	}
	if _, order := seal("g", "b", "a", "c"); !slices.Equal(order, []string{"b", "a", "c"}) {
		t.Errorf("a named group was reordered to %v", order)
	}
}
