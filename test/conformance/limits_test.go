package conformance

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const maxPayload = 2 << 20

func TestLimits(t *testing.T) {
	t.Parallel()
	share(t, rig.Options{Flags: []string{"--max-payload=2MiB"}},
		byName(payloadSize, replySize, structuredBodySize, batchLength, attributeLimits, jsonDepth, filterLimits, likeIsLinear))
}

// postUnfinished sends the headers and the start of a request, whose end never comes.
// So an answer shows that the node did not wait for the rest. A size below zero is chunked.
func (s *scene) postUnfinished(header http.Header, size int, start string) rig.Answer {
	s.Helper()
	connection, err := net.Dial("tcp", strings.TrimPrefix(s.node.URL, "http://"))
	if err != nil {
		s.Fatal(err)
	}
	_ = connection.SetDeadline(time.Now().Add(testenv.Patience))
	var request strings.Builder
	fmt.Fprintf(&request, "POST /%s/default HTTP/1.1\r\nHost: node\r\n", s.namespace)
	_ = header.Write(&request)
	if size < 0 {
		fmt.Fprintf(&request, "Transfer-Encoding: chunked\r\n\r\n%x\r\n", 1<<30)
	} else {
		fmt.Fprintf(&request, "Content-Length: %d\r\n\r\n", size)
	}
	written := make(chan struct{})
	go func() {
		defer close(written)
		// The node may hang up once it has answered.
		_, _ = io.Copy(connection, io.MultiReader(strings.NewReader(request.String()), strings.NewReader(start)))
	}()
	defer func() {
		_ = connection.Close()
		<-written
	}()
	response, err := http.ReadResponse(bufio.NewReader(connection), nil)
	if err != nil {
		s.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return rig.Answer{Status: response.StatusCode, Header: response.Header, Body: body}
}

func (s *scene) tooLarge(answer rig.Answer, limit string) {
	s.Helper()
	s.answered(answer, http.StatusRequestEntityTooLarge, limit)
}

func payloadSize(s *scene) {
	sample := s.watch("sample", nil)
	s.start()
	full := string(rig.Payload(2, maxPayload))
	for _, eventType := range []string{"sample", "unmatched"} {
		s.tooLarge(s.postUnfinished(rig.Event(eventType), maxPayload+1, ""), "--max-payload")
		s.tooLarge(s.postUnfinished(rig.Event(eventType), -1, full+full), "--max-payload")
	}
	s.tooLarge(s.post(typed(batchType), batch(object("sample", "1"), object("sample", "2", `"data_base64":"`+inBase64(full+"x")+`"`))), "--max-payload")

	s.send("sample", full)
	// A reader of no known length makes the request chunked.
	chunked, err := rig.Try(http.MethodPost, s.ingress(), rig.Event("sample"), io.MultiReader(strings.NewReader(full)))
	if err != nil {
		s.Fatal(err)
	}
	s.answered(chunked, http.StatusAccepted)
	for _, call := range sample.exactly(2) {
		refersTo(s, call, full)
	}
}

func replySize(s *scene) {
	ask := s.watch("ask", replying("answer", strings.Repeat("x", maxPayload+1)), retrying(3))
	answer := s.watch("answer", nil)
	s.start()
	s.send("ask", "", "id=cause")
	letter := s.deadLetter("ask")
	equal(s, "the event kept", letter.Event, "cause")
	mentions(s, letter.Reason, "--max-payload")
	ask.exactly(1)
	answer.exactly(0)
}

func structuredBodySize(s *scene) {
	const limit = 64 << 20
	s.start()
	for _, contentType := range []string{structuredType, batchType} {
		s.tooLarge(s.postUnfinished(typed(contentType), limit+1, ""), "64 MiB")
	}
	s.tooLarge(s.postUnfinished(typed(structuredType), -1, strings.Repeat(" ", limit+1<<20)), "64 MiB")
}

func batchLength(s *scene) {
	const limit = 10_000
	last := s.watch("last", nil)
	for i := range 11 {
		s.objects += rig.Trigger(fmt.Sprint("fan-", i), "fan", last.URL)
	}
	s.start()
	filled := func(eventType string, count int) string {
		return "[" + strings.Repeat(object(eventType, "1")+",", count-1) + object("last", "1") + "]"
	}
	s.tooLarge(s.post(typed(batchType), filled("unmatched", limit+1)), "10000 events")
	s.tooLarge(s.post(typed(batchType), filled("fan", limit)), "100000 deliveries")
	s.answered(s.post(typed(batchType), filled("unmatched", limit)), http.StatusAccepted)
	last.exactly(1)
}

func attributeLimits(s *scene) {
	sample := s.watch("sample", nil)
	s.start()
	const required = 4
	var attributes, pairs []string
	for i := range 256 - required + 1 {
		attributes, pairs = append(attributes, fmt.Sprintf("a%d=1", i)), append(pairs, fmt.Sprintf(`"a%d":1`, i))
	}
	s.tooLarge(s.post(rig.Event("sample", attributes...), ""), "256 attributes")
	s.tooLarge(s.post(typed(structuredType), object("sample", "1", pairs...)), "256 attributes")
	bulk := strings.Repeat("x", 64<<10)
	s.tooLarge(s.post(rig.Event("sample", "bulk="+bulk), ""), "64 KiB")
	s.tooLarge(s.post(typed(structuredType), object("sample", "1", `"bulk":"`+bulk+`"`)), "64 KiB")
	s.answered(s.post(rig.Event("sample", "workflowid="+bulk[:257]), ""), http.StatusBadRequest, "workflowid", "256")
	header := rig.Event("sample")
	header.Set("Knative-Bulk", bulk+bulk+bulk)
	s.answered(s.postUnfinished(header, 0, ""), http.StatusRequestHeaderFieldsTooLarge)

	s.send("sample", "", attributes[1:]...)
	has(s, sample.exactly(1)[0], attributes[1:]...)
}

func jsonDepth(s *scene) {
	sample := s.function("sample", nil)
	s.start()
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	s.answered(s.post(typed(structuredType), object("sample", "1", `"data":`+nested(10_000))), http.StatusBadRequest, "10000 deep")
	s.sendJSON(object("sample", "1", `"data":`+nested(9_999)))
	carries(s, sample.Next(), nested(9_999))
}

func filterLimits(s *scene) {
	nested := func(depth int) string {
		return "filters: [" + strings.Repeat("{all: [", depth-1) + "{exact: {a: x}}" + strings.Repeat("]}", depth-1) + "]"
	}
	sql := func(expression string) string { return fmt.Sprintf("filters: [{cesql: %q}]", expression) }
	s.startAndCheck(s.filtering(nested(32), events{`"a":"z"`}, events{`"a":"x"`}))
	s.refusesManifest(nested(33), "32")
	s.refusesManifest("filters: ["+strings.Repeat("{exact: {a: x}},", 4097)+"]", "4096")
	s.refusesManifest("filters: [{exact: {a: "+strings.Repeat("x", 256<<10)+"}}]", "256 KiB")
	s.refusesManifest(sql("a = '"+strings.Repeat("x", 16<<10)+"'"), "16 KiB")
	s.refusesManifest(sql(strings.Repeat("(", 65)+"TRUE"+strings.Repeat(")", 65)), "64")
	s.refusesManifest(sql("a LIKE '%"+strings.Repeat("_", 1025)+"x%'"), "1024")
}

// likeIsLinear uses a pattern on which a backtracking matcher would never finish.
func likeIsLinear(s *scene) {
	text := strings.Repeat("a", 60<<10)
	s.startAndCheck(s.filtering(fmt.Sprintf(`filters: [{cesql: "text LIKE '%sb%%'"}]`, strings.Repeat("%a_", 100)),
		events{`"text":"` + text + `"`}, events{`"text":"` + text + `b"`}))
}
