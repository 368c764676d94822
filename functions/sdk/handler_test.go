package sdk_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/testkit/testenv"
)

func text(eventType, data string) sdk.Event {
	return sdk.Event{Type: eventType, Data: strings.NewReader(data)}
}

func emit(events ...sdk.Event) sdk.Handler {
	return func(_ context.Context, _ *sdk.Input, out *sdk.Output) error {
		for _, e := range events {
			if err := out.Emit(e); err != nil {
				return err
			}
		}
		return nil
	}
}

func echo(eventType string) sdk.Handler {
	return func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		return out.Emit(sdk.Event{Type: eventType, Data: iotest.HalfReader(in)})
	}
}

func forward(eventType string) sdk.Handler {
	return func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		if in.Size() < 10 {
			_, _ = io.CopyN(io.Discard, in, 1)
		}
		return out.Forward(sdk.Event{Type: eventType})
	}
}

// show emits the named inputs that it finds, with their keys.
func show(eventType string, names ...string) sdk.Handler {
	return func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		var found []string
		for _, name := range names {
			named, err := in.Named(name)
			if errors.Is(err, sdk.ErrAbsent) {
				continue
			}
			if err != nil {
				return err
			}
			data, _ := io.ReadAll(named)
			found = append(found, named.Key+"="+string(data))
		}
		return out.Emit(text(eventType, strings.Join(found, ",")))
	}
}

func TestDataIsTheSameInlineAndByKey(t *testing.T) {
	for _, size := range []int{0, 1, 1024, 1025, 3 << 20} {
		for _, inline := range []bool{true, false} {
			node := &mockNode{data: noise(size), inline: inline}
			got := node.call(t, echo("done"))
			if len(got.events) != 1 || !bytes.Equal(got.events[0].data, node.data) {
				t.Errorf("%d bytes, inline %v: the answer differs: %q", size, inline, got)
			}
		}
	}
}

func TestAttributes(t *testing.T) {
	node := &mockNode{data: []byte("x"), headers: map[string]string{"ce-place": "Zürich", "content-type": "image/png"}}
	var seen map[string]string
	got := node.call(t, sdk.Handler(func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		seen = in.Attributes()
		seen["key"] = in.Key()
		return errors.Join(out.Emit(text("one", "<html>")), out.Emit(sdk.Event{
			Type: "two", Subject: "s", Attributes: map[string]string{"id": "mine", "source": "urn:mine", "type": "loses"},
		}))
	}))
	want := map[string]string{
		"specversion": "1.0", "id": "first", "source": "test", "type": "start", "workflowid": "w",
		"place": "Zürich", "datacontenttype": "image/png", "key": "w:n:input",
	}
	if !maps.Equal(seen, want) {
		t.Errorf("the function saw %v, want %v", seen, want)
	}
	one, two := got.events[0], got.events[1]
	if one.Get("id") == "" || one.Get("source") != "/a" || one.Get("causationid") != "first" || one.Get("datacontenttype") != "" {
		t.Errorf("defaults: %v", one.Attributes)
	}
	if two.Get("id") != "mine" || two.Get("source") != "urn:mine" || two.Get("type") != "two" || two.Get("subject") != "s" {
		t.Errorf("given attributes: %v", two.Attributes)
	}
	if node.reads.Load() != 0 {
		t.Error("a function that read nothing caused a read")
	}
}

func TestFormsOfAnswer(t *testing.T) {
	(&mockNode{}).call(t, emit()).want(t, "202")

	one := (&mockNode{}).call(t, emit(text("one", "<html>")))
	one.want(t, "one (<html>)")
	if guessed := one.header.Get("Content-Type"); guessed != "" {
		t.Errorf("an event with no content type got %q", guessed)
	}
	(&mockNode{}).call(t, emit(text("one", "1"), text("two", ""))).want(t, "one 0 (1)", "two 0 ()")

	other := &mockNode{headers: map[string]string{fusion.RuntimeHeader: ""}}
	batch := other.call(t, emit(text("one", "\x00\x01"), text("two", "")))
	batch.want(t, "one (\x00\x01)", "two ()")
	if got := batch.header.Get("Content-Type"); got != "application/cloudevents-batch+json" {
		t.Errorf("a caller that is no node got %q", got)
	}

	nested := text("outer", `{"type":"inner"}`)
	nested.ContentType = "application/cloudevents+json"
	(&mockNode{}).call(t, emit(nested)).want(t, `outer ({"type":"inner"})`)
}

func TestFailures(t *testing.T) {
	after := func(fail func() error) sdk.Handler {
		return func(_ context.Context, _ *sdk.Input, out *sdk.Output) error {
			return errors.Join(out.Emit(text("dropped", "")), fail())
		}
	}
	for want, handler := range map[string]sdk.Handler{
		"500 busy":                       after(func() error { return errors.New("busy") }),
		"400 frame 3: blank":             after(func() error { return fmt.Errorf("frame 3: %w", sdk.Permanent(errors.New("blank"))) }),
		"500 the function panicked: oh":  after(func() error { panic("oh") }),
		"500 the function's goroutine":   after(func() error { runtime.Goexit(); return nil }),
		"400 emitting an event":          emit(sdk.Event{}),
		"Bad-Name":                       emit(sdk.Event{Type: "t", Attributes: map[string]string{"Bad-Name": "x"}}),
		"500 data of the t event: unexp": emit(sdk.Event{Type: "t", Data: iotest.ErrReader(io.ErrUnexpectedEOF)}),
		"400 a published state needs a name": func(_ context.Context, _ *sdk.Input, out *sdk.Output) error {
			return out.Publish("", "", text("t", ""))
		},
		"400 the forwarded t event has data": func(_ context.Context, _ *sdk.Input, out *sdk.Output) error {
			return out.Forward(text("t", "x"))
		},
	} {
		if got := (&mockNode{}).call(t, handler).String(); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestBadCalls(t *testing.T) {
	for _, header := range []string{"id", "statesize", "statedigest"} {
		got := (&mockNode{headers: map[string]string{"ce-" + header: ""}}).call(t, emit())
		if got.status != http.StatusBadRequest || !strings.Contains(got.text, header) {
			t.Errorf("without %s: %s", header, got)
		}
	}
	recorder := httptest.NewRecorder()
	emit().ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/", nil))
	if recorder.Code != http.StatusMethodNotAllowed {
		t.Errorf("GET: %d", recorder.Code)
	}
}

func TestForward(t *testing.T) {
	node := &mockNode{data: noise(100), headers: map[string]string{"content-type": "image/png"}}
	got := node.call(t, forward("on"))
	got.want(t, "on (reference)")
	if e := got.events[0]; e.Get("dataref") != node.url+"/data?signature=secret" || e.Get("datacontenttype") != "image/png" || node.reads.Load() != 0 {
		t.Errorf("after %d reads: %v", node.reads.Load(), e.Attributes)
	}
	(&mockNode{data: []byte("whole"), inline: true}).call(t, forward("on")).want(t, "on (whole)")
}

func TestForeignDataRefIsNeverFetched(t *testing.T) {
	node := &mockNode{data: []byte("not ours"), headers: map[string]string{"ce-statekey": ""}}
	node.call(t, echo("read")).want(t, "read ()")
	node.call(t, forward("on")).want(t, "on (reference)")
	if node.reads.Load() != 0 {
		t.Error("it was fetched")
	}
}

func TestCutReadResumes(t *testing.T) {
	node := &mockNode{data: noise(1000)}
	node.tamper = func(read int64, w http.ResponseWriter, r *http.Request, honest http.HandlerFunc) {
		if want := fmt.Sprintf("bytes=%d-", (read-1)*100); read > 1 && r.Header.Get("Range") != want {
			t.Errorf("read %d has the range %q, want %q", read, r.Header.Get("Range"), want)
		}
		honest(&cutAfter{w, 100}, r)
	}
	if got := node.call(t, echo("done")); len(got.events) != 1 || !bytes.Equal(got.events[0].data, node.data) {
		t.Errorf("cut ten times: %q", got)
	}

	node = &mockNode{data: []byte("0123456789")}
	node.tamper = func(read int64, w http.ResponseWriter, r *http.Request, honest http.HandlerFunc) {
		r.Header.Del("Range")
		honest(&cutAfter{w, 6 * int(read)}, r)
	}
	node.call(t, echo("done")).want(t, "done (0123456789)")
}

func TestWrongStateIsRefused(t *testing.T) {
	// Like a decoder, it reads what it expects and never looks for the end.
	var exact sdk.Handler = func(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
		_, err := io.ReadFull(in, make([]byte, in.Size()))
		return err
	}
	for want, serve := range map[string]func(http.ResponseWriter){
		"its digest is":               func(w http.ResponseWriter) { fmt.Fprint(w, "wrong") },
		"it ended after 3 of 5 bytes": func(w http.ResponseWriter) { fmt.Fprint(w, "rig") },
		`answered 410 "freed"`:        func(w http.ResponseWriter) { http.Error(w, "freed", http.StatusGone) },
		"w:n:input":                   func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
	} {
		node := &mockNode{data: []byte("right")}
		node.tamper = func(_ int64, w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { serve(w) }
		got := node.call(t, exact)
		if got.status != http.StatusInternalServerError || !strings.Contains(got.text, want) || strings.Contains(got.text, "secret") {
			t.Errorf("got %q, want 500 with %q and no signed URL", got, want)
		}
	}
}

func TestNamedInputs(t *testing.T) {
	states := map[string]string{"sum/é\"x": "1", "empty": ""}
	handler := show("t", "sum/é\"x", "empty", "absent", "input")
	node := &mockNode{data: []byte("data"), states: states}
	node.call(t, handler).want(t, `t (w:n:sum/é"x=1,w:n:empty=)`)
	if node.reads.Load() != 1 {
		t.Errorf("%d reads, want 1", node.reads.Load())
	}
	(&mockNode{states: states, headers: map[string]string{"ce-fusionref": ""}}).call(t, handler).want(t, "t ()")
}

// An answer that ends early must never pass for one in which a state is absent.
func TestShortGroupedReadIsRepeated(t *testing.T) {
	whole := httptest.NewRecorder()
	states := map[string]string{"a": "first", "b": "second"}
	(&mockNode{states: states}).serve(whole, httptest.NewRequest(http.MethodGet, "/group", nil))
	for size := 0; size < whole.Body.Len()-len("-\r\n"); size++ {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			t.Parallel()
			node := &mockNode{states: states}
			node.tamper = func(read int64, w http.ResponseWriter, r *http.Request, honest http.HandlerFunc) {
				if read > 1 {
					honest(w, r)
					return
				}
				maps.Copy(w.Header(), whole.Header())
				_, _ = w.Write(whole.Body.Bytes()[:size])
			}
			node.call(t, show("t", "a", "b")).want(t, "t (w:n:a=first,w:n:b=second)")
		})
	}
}

func TestCorruptNamedInputIsRefused(t *testing.T) {
	node := &mockNode{states: map[string]string{"a": "right"}}
	node.tamper = func(_ int64, w http.ResponseWriter, r *http.Request, honest http.HandlerFunc) {
		whole := httptest.NewRecorder()
		honest(whole, r)
		maps.Copy(w.Header(), whole.Header())
		fmt.Fprint(w, strings.Replace(whole.Body.String(), "right", "wrong", 1))
	}
	if got := node.call(t, show("t", "a")); got.status != http.StatusInternalServerError || !strings.Contains(got.text, "digest") {
		t.Errorf("got %q", got)
	}
}

func TestPayloadsBeyondMemoryGoToAFile(t *testing.T) {
	folder := t.TempDir()
	large, small := noise(33<<20), noise(5000)
	events := func() sdk.Handler {
		return emit(
			sdk.Event{Type: "large", Data: struct{ io.Reader }{bytes.NewReader(large)}},
			sdk.Event{Type: "sized", Data: bytes.NewReader(large)},
			sdk.Event{Type: "small", Data: bytes.NewReader(small)})
	}
	t.Setenv("TMPDIR", folder)
	got := (&mockNode{}).call(t, events())
	for i, want := range [][]byte{large, large, small} {
		if len(got.events) != 3 || !bytes.Equal(got.events[i].data, want) {
			t.Fatalf("event %d differs: %q", i, got)
		}
	}
	if left, _ := os.ReadDir(folder); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	t.Setenv("TMPDIR", folder+"/missing")
	if got := (&mockNode{}).call(t, events()); !strings.Contains(got.text, "spooling a large payload") {
		t.Errorf("with no temporary folder: %q", got)
	}
}

func TestShutdownFinishesTheCallUnderWay(t *testing.T) {
	free := httptest.NewServer(nil)
	address := free.Listener.Addr().String()
	free.Close()
	_, port, _ := net.SplitHostPort(address)
	t.Setenv("PORT", port)
	listening := func() bool {
		connection, err := net.Dial("tcp", address)
		return err == nil && connection.Close() == nil
	}
	await := func(want bool) {
		testenv.Eventually(t, func() error {
			if listening() != want {
				return fmt.Errorf("listening is not yet %v", want)
			}
			return nil
		})
	}

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	served := make(chan error)
	go func() {
		served <- sdk.ListenAndServe(ctx, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			stop()
			await(false)
			fmt.Fprint(w, "finished ", r.Context().Err())
		}))
	}()
	await(true)
	response, err := http.Get("http://" + address)
	if err != nil {
		t.Fatal(err)
	}
	body, _ := io.ReadAll(response.Body)
	response.Body.Close()
	if err := <-served; err != nil || string(body) != "finished <nil>" {
		t.Errorf("the call got %q, and ListenAndServe returned %v", body, err)
	}

	t.Setenv("PORT", "eighty")
	if err := sdk.ListenAndServe(t.Context(), emit()); err == nil || !strings.Contains(err.Error(), `PORT "eighty"`) {
		t.Errorf("with a bad port: %v", err)
	}
}
