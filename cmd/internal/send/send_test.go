package send

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	sdk "github.com/cloudevents/sdk-go/v2/event"
	sdkhttp "github.com/cloudevents/sdk-go/v2/protocol/http"
)

type received struct {
	*sdk.Event
	request *http.Request
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL + "/default/default"
}

// sendToSDK posts to a receiver that reads the event with the Go SDK.
func sendToSDK(t *testing.T, r Request) (Result, received) {
	t.Helper()
	events := make(chan received, 1)
	r.URL = serve(t, func(w http.ResponseWriter, request *http.Request) {
		e, err := sdkhttp.NewEventFromHTTPRequest(request)
		if err != nil || e.Validate() != nil {
			http.Error(w, "not an event", http.StatusBadRequest)
			return
		}
		events <- received{e, request}
		w.Header().Set(workflowHeader, "run-1")
		w.WriteHeader(http.StatusAccepted)
	})
	result, err := Post(t.Context(), r)
	if err != nil {
		t.Fatal(err)
	}
	return result, <-events
}

func writeFile(t *testing.T, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func isInput(err error) bool { return errors.As(err, &InputError{}) }

func TestAttributesArrive(t *testing.T) {
	result, got := sendToSDK(t, Request{
		Stdin: strings.NewReader("abc"), Type: "t", Source: "/s", ID: "7", Subject: "5% é", ContentType: "a/b", Workflow: "w",
		Attributes: []string{"Region=a=b,c", "time=2026-01-02T15:04:05Z"}, Token: "sesame\r\n",
	})
	if want := (Result{"7", "run-1", 3, "a/b", http.StatusAccepted}); result != want || result.String() != "sent 3B as event 7 in workflow run-1" {
		t.Errorf("got %#v, printed as %s", result, result)
	}
	if got.Type() != "t" || got.Source() != "/s" || got.ID() != "7" || got.Subject() != "5% é" || got.DataContentType() != "a/b" ||
		got.Extensions()["region"] != "a=b,c" || got.Extensions()["workflowid"] != "w" || got.Time().Day() != 2 ||
		got.request.Header.Get("Authorization") != "Bearer sesame" {
		t.Errorf("got %v", got.request.Header)
	}
}

func TestBytesArrive(t *testing.T) {
	large := strings.Repeat("\x00\xFF\r\n", askFirstAbove/2)
	redirected, err := os.Open(writeFile(t, "large", large))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = redirected.Close() }()
	if _, err := redirected.Seek(5, io.SeekStart); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		request   Request
		data      string
		length    int
		asksFirst bool
	}{
		"no data":      {Request{}, "", 0, false},
		"empty file":   {Request{File: writeFile(t, "a.json", "")}, "", 0, false},
		"short pipe":   {Request{File: "-", Stdin: strings.NewReader("\uFEFFa")}, "\uFEFFa", 4, false},
		"long pipe":    {Request{Stdin: strings.NewReader(large)}, large, -1, true},
		"large file":   {Request{File: writeFile(t, "a", large)}, large, len(large), true},
		"rest of file": {Request{Stdin: redirected}, large[5:], len(large) - 5, true},
	} {
		c.request.Type = "t"
		result, got := sendToSDK(t, c.request)
		if string(got.Data()) != c.data || result.Bytes != int64(len(c.data)) || result.ID != got.ID() || got.Source() != DefaultSource ||
			got.request.ContentLength != int64(c.length) || (got.request.Header.Get("Expect") != "") != c.asksFirst {
			t.Errorf("%s: got %d bytes, %v, %#v", name, len(got.Data()), got.request.Header, result)
		}
	}
}

func TestContentType(t *testing.T) {
	for _, c := range [][3]string{
		{"FRAME.JPG", "x", "image/jpeg"},
		{"a.geojson", "{}", "application/geo+json"},
		{"a.html", "caf\xE9", "text/html"},
		{"a.csv", "\xFF\xFEa\x00", "text/csv; charset=utf-16le"},
		{"", "\uFEFF {\"a\": 1}\r\n", "application/json"},
		{"", `[1, "cut he`, "application/json"},
		{"", "[warn] text", "text/plain; charset=utf-8"},
		{"chip", "II*\x00", "image/tiff"},
		{"", "\x89PNG\r\n\x1A\n", "image/png"},
		{"", "\x00\x01", "application/octet-stream"},
	} {
		if got := guessContentType(c[0], []byte(c[1])); got != c[2] {
			t.Errorf("%q: got %s", c, got)
		}
	}
}

func TestBadInputSendsNothing(t *testing.T) {
	url := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("a request was sent") })
	for want, r := range map[string]Request{
		"Broker's URL":        {URL: strings.TrimPrefix(url, "http://"), Type: "t"},
		`"" is not`:           {URL: "ftp://user:hidden@", Type: "t"},
		"port":                {URL: "http://127.0.0.1:99999/", Type: "t"},
		`"type" must not be`:  {URL: url},
		"name=value":          {URL: url, Type: "t", Attributes: []string{"a"}},
		"a-z and 0-9":         {URL: url, Type: "t", Attributes: []string{"a-b=c"}},
		"more than once":      {URL: url, Type: "t", Attributes: []string{"a=1", "A=2"}},
		"control character U": {URL: url, Type: "t", Subject: "a\nb"},
		"token":               {URL: url, Type: "t", Token: "a\nb"},
		"whole event":         {URL: url, Type: "t", ContentType: "application/cloudevents+json"},
		"absent.jpg":          {URL: url, Type: "t", File: filepath.Join(t.TempDir(), "absent.jpg")},
		"is a directory":      {URL: url, Type: "t", File: t.TempDir()},
	} {
		if _, err := Post(t.Context(), r); !isInput(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for status, input := range map[int]bool{http.StatusNotFound: true, http.StatusServiceUnavailable: false, http.StatusFound: false} {
		url := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			http.Error(w, "no\x1b[2J\r\nroom\u009b\u202e"+strings.Repeat(".", 1<<20), status)
		})
		_, err := Post(t.Context(), Request{URL: url, Type: "t"})
		if err == nil || isInput(err) != input || len(err.Error()) > 2048 ||
			!strings.Contains(err.Error(), http.StatusText(status)+`: no\x1b[2J room\u009b\u202e.`) {
			t.Errorf("%d: got %.200v", status, err)
		}
	}
}

func TestRefusalComesBeforeTheData(t *testing.T) {
	url := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusRequestEntityTooLarge) })
	stdin := io.MultiReader(bytes.NewReader(make([]byte, 5000)), iotest.ErrReader(errors.New("the data was read")))
	if _, err := Post(t.Context(), Request{URL: url, Type: "t", Stdin: stdin}); !isInput(err) || !strings.Contains(err.Error(), "413") {
		t.Errorf("got %v", err)
	}
}

func TestBrokenConnectionIsNotBadInput(t *testing.T) {
	url := serve(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	if _, err := Post(t.Context(), Request{URL: url, Type: "t"}); err == nil || isInput(err) {
		t.Errorf("got %v", err)
	}
}

func TestFileThatShrinksBreaksTheUploadOff(t *testing.T) {
	path := writeFile(t, "a", strings.Repeat("a", 2*askFirstAbove))
	url := serve(t, func(_ http.ResponseWriter, request *http.Request) {
		if err := os.Truncate(path, askFirstAbove); err != nil {
			t.Error(err)
		}
		if _, err := io.Copy(io.Discard, request.Body); err == nil {
			t.Error("the receiver took a part for the whole")
		}
	})
	if _, err := Post(t.Context(), Request{URL: url, Type: "t", File: path}); !isInput(err) || !strings.Contains(err.Error(), "shrank") {
		t.Errorf("got %v", err)
	}
}

func TestProgressBar(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var terminal strings.Builder
		body := newUpload(&payload{Reader: bytes.NewReader(make([]byte, 4000)), size: 4000}, &terminal)
		for _, pause := range []time.Duration{0, time.Second, time.Millisecond} {
			time.Sleep(pause)
			if _, err := body.Read(make([]byte, 1000)); err != nil {
				t.Fatal(err)
			}
		}
		want := clearLine + "[==========          ]  50%  2kB of 4kB  2kB/s" + clearLine
		if sent, err := body.finish(); sent != 3000 || err != nil || !strings.EqualFold(terminal.String(), want) {
			t.Errorf("got %d, %v, %q", sent, err, terminal.String())
		}
	})
}

func TestAnInterruptedPostKeepsItsCause(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	returned := make(chan struct{})
	defer close(returned)
	url := serve(t, func(http.ResponseWriter, *http.Request) {
		interrupt()
		<-returned
	})
	if _, err := Post(ctx, Request{URL: url, Type: "t", Source: "/test", Stdin: strings.NewReader("x")}); !errors.Is(err, context.Canceled) {
		t.Errorf("the error is %v, which does not wrap the interruption", err)
	}
}
