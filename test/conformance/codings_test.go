package conformance

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/test/internal/rig"
)

// coded applies content codings in turn. "raw" is deflate without its zlib frame.
func coded(data []byte, codings ...string) []byte {
	for _, coding := range codings {
		var out bytes.Buffer
		var w io.WriteCloser
		switch coding {
		case "gzip":
			w = gzip.NewWriter(&out)
		case "deflate":
			w = zlib.NewWriter(&out)
		case "raw":
			w, _ = flate.NewWriter(&out, flate.BestSpeed)
		case "zstd":
			w, _ = zstd.NewWriter(&out, zstd.WithEncoderConcurrency(1))
		}
		_, _ = w.Write(data)
		_ = w.Close()
		data = out.Bytes()
	}
	return data
}

func postCoded(t *testing.T, n *rig.Node, header http.Header, encoding string, body []byte) rig.Answer {
	header["Content-Encoding"] = strings.Split(encoding, "\n")
	return rig.Do(t, http.MethodPost, n.Ingress(), header, body)
}

func wantData(t *testing.T, what string, call rig.Call, want []byte) {
	t.Helper()
	if got, err := call.Data(); err != nil || !bytes.Equal(got, want) || call.Header.Get("Content-Encoding") != "" {
		t.Errorf("%s: the subscriber got %d bytes, %.20q, want %d: %v", what, len(got), got, len(want), err)
	}
}

func TestCodedPostsArriveDecoded(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "", function.URL)})
		post := func(header http.Header, encoding string, body, want []byte) {
			if answer := postCoded(t, n, header, encoding, body); answer.Status != http.StatusAccepted {
				t.Fatalf("%s: %d %s", encoding, answer.Status, answer.Body)
			}
			wantData(t, encoding, function.Next(), want)
		}
		for encoding, codings := range map[string][]string{
			"gzip": {"gzip"}, "X-GZip": {"gzip"}, "deflate": {"deflate"}, "Deflate": {"raw"}, "ZSTD": {"zstd"}, "identity": nil, "": nil,
			"deflate , identity,,gzip": {"deflate", "gzip"}, "gzip\nzstd": {"gzip", "zstd"},
		} {
			for _, data := range [][]byte{[]byte(`{"a":1}`), []byte(`"` + strings.Repeat("x", 100<<10) + `"`)} {
				structured := fmt.Sprintf(`{"specversion":"1.0","id":"1","source":"s","type":"e","data":%s}`, data)
				post(rig.Event("e"), encoding, coded(data, codings...), data)
				post(http.Header{"Content-Type": {"application/cloudevents+json"}}, encoding, coded([]byte(structured), codings...), data)
				post(http.Header{"Content-Type": {"application/cloudevents-batch+json"}}, encoding, coded([]byte("["+structured+"]"), codings...), data)
			}
			post(rig.Event("e"), encoding, nil, nil)
		}
	})
}

func TestCodedPostsThatAreRefused(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Flags: []string{"--max-payload=1MiB"}, Manifests: rig.Broker() + rig.Trigger("t", "", function.URL)})
		refused := func(encoding string, body []byte, status int, cause string) {
			t.Helper()
			answer := postCoded(t, n, rig.Event("e"), encoding, body)
			if accepted := answer.Header.Get("Accept-Encoding"); answer.Status != status || !strings.Contains(string(answer.Body), cause) ||
				(accepted == "gzip, deflate, zstd") != (status == http.StatusUnsupportedMediaType) {
				t.Fatalf("%s, %d bytes: %d %s with Accept-Encoding %q, want %d %s", encoding, len(body), answer.Status, answer.Body, accepted, status, cause)
			}
		}
		data := []byte(`{"a":1}`)
		refused("gzip, br", data, 415, `"br"`)
		refused("gzip,gzip,gzip,gzip", coded(data, "gzip", "gzip", "gzip", "gzip"), 415, "at most 3")
		for _, coding := range []string{"gzip", "deflate", "zstd"} {
			whole := coded(data, coding)
			for length := 1; length < len(whole); length++ {
				refused(coding, whole[:length], 400, "not valid "+coding)
			}
			refused(coding, slices.Concat(whole, []byte("and some more bytes")), 400, "not valid "+coding)
			whole[len(whole)-1]++
			refused(coding, whole, 400, "not valid "+coding)
			refused(coding, coded(make([]byte, 2<<20), coding), 413, "--max-payload")
		}
		// A frame that asks for a window of 1 GiB.
		refused("zstd", []byte("\x28\xb5\x2f\xfd\x00\xa0\x09\x00\x00x"), 400, "window")
		// Empty deflate blocks give no byte for the payload limit to count.
		refused("deflate, gzip", coded(bytes.Repeat([]byte("\x00\x00\x00\xff\xff"), 400_000), "gzip"), 400, "padding")
		if n.AwaitEmpty(); len(function.Calls()) > 0 {
			t.Errorf("the subscriber had %d calls", len(function.Calls()))
		}

		// The limit is for the decoded bytes, also when they are fewer.
		data = rig.Payload(1, 1<<20)
		if answer := postCoded(t, n, rig.Event("e"), "gzip", coded(data, "gzip")); answer.Status != http.StatusAccepted {
			t.Fatalf("%d %s", answer.Status, answer.Body)
		}
		wantData(t, "at the limit", function.Next(), data)
	})
}

func TestCodedReplies(t *testing.T) {
	t.Parallel()
	data := []byte(`{"a":1}`)
	var merged bytes.Buffer
	parts, header := multipart.NewWriter(&merged), rig.Event("answer")
	header.Set("Content-Encoding", "zstd")
	part, _ := parts.CreatePart(textproto.MIMEHeader(header))
	_, _ = part.Write(coded(data, "zstd"))
	_ = parts.Close()
	mergedHeader := http.Header{"Content-Type": {fusion.MergedType + "; boundary=" + parts.Boundary()}}
	damaged := coded(merged.Bytes(), "gzip")
	damaged[len(damaged)-5]++

	for name, c := range map[string]struct {
		header   http.Header
		encoding string
		body     []byte
		failure  string
	}{
		"a plain reply":           {rig.Event("answer"), "gzip", coded(data, "gzip"), ""},
		"a part":                  {mergedHeader, "identity", merged.Bytes(), ""},
		"a merged write":          {mergedHeader, "gzip", coded(merged.Bytes(), "gzip"), ""},
		"a damaged merged write":  {mergedHeader, "gzip", damaged, "checksum"},
		"a coding that is absent": {rig.Event("answer"), "gzip", []byte("this is plain text"), "not valid gzip"},
		"an unknown coding":       {rig.Event("answer"), "br", data, `"br"`},
	} {
		rig.FakeClock(t, func(t *testing.T) {
			next := rig.Subscribe(t, nil)
			function := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) {
				for key, values := range c.header {
					w.Header()[key] = values
				}
				w.Header().Set("Content-Encoding", c.encoding)
				_, _ = w.Write(c.body)
			})
			n := rig.Single(t, rig.Options{
				Manifests: rig.Broker() + rig.Trigger("ask", "ask", function.URL, "delivery: {retry: 0}") + rig.Trigger("next", "answer", next.URL),
			})
			if n.Send("ask", nil); c.failure == "" {
				wantData(t, name, next.Next(), data)
			} else if letter := awaitDeadLetters(t, n, "default/ask", 1)[0]; letter.Status != 502 || !strings.Contains(letter.Reason, c.failure) || len(next.Calls()) > 0 {
				t.Errorf("%s: the dead letter is %+v", name, letter)
			}
		})
	}
}
