package conformance

import (
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/certstest"
	"databelt.dev/databelt/test/internal/rig"
)

func TestDestinations(t *testing.T) {
	t.Parallel()
	share(t, rig.Options{}, byName(sinksGetTheData, unreadKeys, privateAuthority, ingressToken,
		brokerAsSubscriber, brokerAsSink, loopThroughBrokers, brokersWithOtherEncodings, retentionEnds))
}

// triggerTo is rig.Trigger with a destination in YAML.
func triggerTo(name, eventType, destination string, options ...string) string {
	return strings.Replace(rig.Trigger(name, eventType, "", options...), `{uri: ""}`, destination, 1)
}

func brokerRef(name string) string {
	return "{ref: {apiVersion: eventing.knative.dev/v1, kind: Broker, name: " + name + "}}"
}

func sinksGetTheData(s *scene) {
	sink := rig.Subscribe(s, nil)
	// The state has to outlast retries that are longer than its grace time.
	binary := s.function("binary", failing(http.StatusBadGateway), "grace: 0s", "delivery: {retry: 2, "+sinkAt(sink)+"}")
	s.function("json", failing(http.StatusBadGateway), "grace: 0s", retrying(0, sinkAt(sink), "format: json"))
	s.start()
	s.send("binary", large, "datacontenttype=image/tiff")
	call := sink.Next()
	carries(s, call, large)
	has(s, call, "dataref", "statesize", "datacontenttype=image/tiff")
	has(s, binary.Next(), "statedigest="+rig.Digest([]byte(large)))
	s.send("json", large, "datacontenttype=image/tiff")
	equal(s, "data_base64", members(s, sink.Next())["data_base64"], `"`+inBase64(large)+`"`)
}

func retentionEnds(s *scene) {
	s.function("sample", failing(http.StatusBadRequest), "retention: 1s")
	s.start()
	s.send("sample", large)
	s.awaitLog("sample", "dead letter")
	awaitDeadLetters(s, s.node, s.namespace+"/sample", 0)
}

func unreadKeys(s *scene) {
	const advice = "payload: data"
	innocent := []*watched{
		s.watch("reads", func(_ http.ResponseWriter, call rig.Call) { refersTo(s, call, large[:threshold+1]) }),
		s.watch("passes-on", func(w http.ResponseWriter, call rig.Call) {
			rig.Reply(w, "unmatched", nil, "dataref="+call.Attribute("dataref"))
		}),
		s.watch("gets-data", nil, advice),
	}
	ignores := s.watch("ignores", nil)
	s.start()
	for _, function := range append(innocent, ignores) {
		for range 6 {
			s.send(function.eventType, large[:threshold+1])
		}
		function.exactly(6)
	}
	s.awaitLog("ignores", advice)
	for _, function := range innocent {
		equal(s, "whether there is a warning about "+function.eventType, s.logged(function.eventType, advice), false)
	}
	var counted []string
	for line := range strings.Lines(string(rig.Do(s, http.MethodGet, s.node.AdminURL+"/metrics", nil, nil).Body)) {
		if strings.Contains(line, "unread") && strings.Contains(line, s.namespace) && !strings.HasSuffix(line, " 0\n") {
			counted = append(counted, line)
		}
	}
	if len(counted) != 1 || !strings.Contains(counted[0], "ignores") {
		s.Errorf("the counters of unread keys are %q, want one for the function that ignores them", counted)
	}
}

// behindTLS puts a certificate in front of a subscriber, and returns the new URL.
func behindTLS(tb testing.TB, subscriber *rig.Subscriber, pair certstest.Pair) string {
	target, err := url.Parse(subscriber.URL)
	if err != nil {
		tb.Fatal(err)
	}
	server := httptest.NewUnstartedServer(httputil.NewSingleHostReverseProxy(target))
	server.TLS, server.EnableHTTP2, server.Config.ErrorLog = pair.Server(), true, log.New(io.Discard, "", 0)
	server.StartTLS()
	tb.Cleanup(server.Close)
	return server.URL
}

func privateAuthority(s *scene) {
	authority, stranger := certstest.NewAuthority(s), certstest.NewAuthority(s)
	subscriber := rig.Subscribe(s, nil)
	address, misnamed := behindTLS(s, subscriber, authority.Issue(s)), behindTLS(s, subscriber, authority.Issue(s, "other.example"))
	trusting := func(address string, who *certstest.Authority) string {
		return fmt.Sprintf("{uri: %q, CACerts: %q}", address, who.PEM)
	}
	s.objects += triggerTo("trusted", "trusted", trusting(address, authority), "payload: data") +
		rig.Trigger("no-authority", "untrusted", address, retrying(0)) +
		triggerTo("other-authority", "untrusted", trusting(address, stranger), retrying(0)) +
		triggerTo("other-name", "untrusted", trusting(misnamed, authority), retrying(0))
	s.function("refused", failing(http.StatusBadRequest), retrying(0, "deadLetterSink: "+trusting(address, authority)))
	s.start()
	for _, eventType := range []string{"trusted", "refused"} {
		s.send(eventType, large)
		carries(s, subscriber.Next(), large)
	}
	s.send("untrusted", "")
	for _, trigger := range []string{"no-authority", "other-authority", "other-name"} {
		mentions(s, s.deadLetter(trigger).Reason, "certificate")
	}
	equal(s, "the events that arrived", valuesOf(subscriber.Calls(), "type"), "trusted refused")
}

func tokenOf(tokens ...string) string {
	var digests []string
	for _, token := range tokens {
		digests = append(digests, fmt.Sprintf("%x", sha256.Sum256([]byte(token))))
	}
	return "token-sha256: " + strings.Join(digests, ",")
}

func ingressToken(s *scene) {
	s.broker = rig.Broker(tokenOf("old", "new"))
	s.function("ask", replying("answer", ""), inOrder)
	everything := rig.Subscribe(s, nil)
	s.objects += rig.Trigger("everything", "", everything.URL, inOrder)
	s.start()
	post := func(eventType, authorization string) rig.Answer {
		header := rig.Event(eventType)
		header.Set("Authorization", authorization)
		return s.post(header, "")
	}
	digest := strings.TrimPrefix(tokenOf("new"), "token-sha256: ")
	for _, authorization := range []string{"", "Bearer", "Bearer NEW", "new", "Basic new", "Bearer " + digest} {
		answer := post("refused", authorization)
		s.answered(answer, http.StatusUnauthorized)
		mentions(s, answer.Header.Get("WWW-Authenticate"), "Bearer")
	}
	s.answered(post("first", "Bearer old"), http.StatusAccepted)
	s.answered(post("ask", "bearer new"), http.StatusAccepted)
	calls := everything.Await(3)
	equal(s, "the events, of which the reply needs no token,", valuesOf(calls, "type"), "first ask answer")
	equal(s, "Authorization", calls[0].Header.Get("Authorization"), "")
}

func brokerAsSubscriber(s *scene) {
	last := rig.Subscribe(s, nil)
	s.objects += triggerTo("forward", "", brokerRef("second")) +
		withBroker("second", rig.Broker(tokenOf("unknown to the Trigger"))+rig.Trigger("last", "", last.URL))
	s.start()
	s.send("sample", "small", "id=1", "workflowid=run", "river=Danube")
	call := last.Next()
	carries(s, call, "small")
	has(s, call, "id=1", "workflowid=run", "river=Danube", "knativebrokerttl")
	s.send("sample", large)
	refersTo(s, last.Next(), large)
}

func brokersWithOtherEncodings(s *scene) {
	raw, percent := rig.Subscribe(s, nil), rig.Subscribe(s, nil)
	s.objects += triggerTo("to-raw", "", brokerRef("raw"), "header-encoding: percent") + triggerTo("to-percent", "", brokerRef("percent")) +
		withBroker("raw", rig.Broker()+rig.Trigger("after-raw", "", raw.URL, asJSON)) +
		withBroker("percent", rig.Broker("header-encoding: percent")+rig.Trigger("after-percent", "", percent.URL, asJSON))
	s.start()
	s.sendJSON(object("sample", "1", `"subject":" a%41 é"`))
	for _, last := range []*rig.Subscriber{raw, percent} {
		equal(s, "the subject", members(s, last.Next())["subject"], `" a%41 é"`)
	}
}

func brokerAsSink(s *scene) {
	last := rig.Subscribe(s, nil)
	s.function("sample", failing(http.StatusTeapot), retrying(0, "deadLetterSink: "+brokerRef("failures")))
	s.objects += withBroker("failures", rig.Broker("payload: data")+rig.Trigger("last", "", last.URL))
	s.start()
	s.send("sample", large)
	call := last.Next()
	carries(s, call, large)
	has(s, call, "type=sample", "knativeerrorcode=418")
}

func loopThroughBrokers(s *scene) {
	s.objects += triggerTo("there", "sample", brokerRef("second")) + withBroker("second", rig.Broker()+triggerTo("back", "sample", brokerRef("default")))
	sample := s.watch("sample", nil)
	again := s.watch("again", failing(http.StatusBadRequest), retrying(0, "deadLetterSink: "+brokerRef("default")))
	s.start()
	s.send("sample", "", "knativebrokerttl=7")
	mentions(s, s.deadLetter("back").Reason, "hop count")
	equal(s, "the number of rounds", len(sample.Await(3)), 3)

	s.send("again", "", "knativebrokerttl=4")
	s.deadLetter("again")
	again.exactly(3)
}
