package intake

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"

	"github.com/klauspost/compress/zstd"
)

func TestDecodedBytesCountAgainstTheMemory(t *testing.T) {
	encoder, _ := zstd.NewWriter(nil)
	// 16 GiB, of which the node must read only the start.
	bomb := bytes.Repeat(encoder.EncodeAll(make([]byte, 4<<20), nil), 4096)
	for _, c := range []struct {
		contentType string
		inUse       int64
		want        int
	}{
		{"application/cloudevents+json", 0, 413},
		{"application/cloudevents+json", maxBuffered - 16<<20, 503},
		{"text/plain", 0, 413},
		{"text/plain", maxBuffered, 503},
	} {
		synctest.Test(t, func(t *testing.T) {
			_, s := start(t)
			s.buffered.Store(c.inUse)
			body := bytes.NewReader(bomb)
			w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/ns/b", body)
			r.Header = http.Header{
				"Content-Type": {c.contentType}, "Content-Encoding": {"zstd"}, "Ce-Specversion": {"1.0"}, "Ce-Id": {"1"}, "Ce-Source": {"s"}, "Ce-Type": {"e"},
			}
			if s.ServeHTTP(w, r); w.Code != c.want || s.buffered.Load() != c.inUse || body.Len() < len(bomb)*9/10 {
				t.Errorf("%+v: %d %s, with %d bytes in memory and %d of %d unread", c, w.Code, w.Body, s.buffered.Load(), body.Len(), len(bomb))
			}
		})
	}
}
