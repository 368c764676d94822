package exchange

import (
	"bytes"
	"io"
	"reflect"
	"testing"
	"testing/synctest"

	"databelt.dev/databelt/internal/peering"
)

func block(t blockType, body []byte) []byte {
	packed, _ := newCodec().pack(t, body, len(body) > 100)
	return packed
}

func addFrames(f *testing.F) {
	for kind := kindCall; kind <= kindPull; kind++ {
		request := block(blockRequest, (&Request{Op: "op", Message: []byte("hello")}).encode(kind))
		rest := append(block(blockData, make([]byte, 500)), block(blockTrailer, nil)...)
		for _, route := range []string{"", "z,a,b", "a,b,c"} {
			f.Add(encode(
				frame{fromCaller: true, route: route, id: 7, offset: int64(len(request)), data: rest},
				frame{fromCaller: true, route: route, id: 7, data: request},
				frame{kind: frameCredit, fromCaller: true, route: route, id: 7},
				frame{kind: frameReset, class: peering.Control, route: route, id: 8},
			))
		}
	}
	f.Add(encode(frame{kind: frameBroken, route: "z,a,b", offset: 1}))
}

func FuzzFrame(f *testing.F) {
	addFrames(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		first, rest, err := parseFrame(input)
		if err != nil {
			return
		}
		again, left, err := parseFrame(encode(first))
		if err != nil || len(left) > 0 || !reflect.DeepEqual(first, again) || len(rest) >= len(input) || first.offset < 0 {
			t.Errorf("%+v came back as %+v, error %v", first, again, err)
		}
	})
}

// FuzzReceive has a send frames to b, which can relay them to c.
func FuzzReceive(f *testing.F) {
	addFrames(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			m := newMux("b")
			defer m.Close()
			ends := map[string]*end{"a": open(m, "a"), "c": open(m, "c")}
			_ = m.Receive("a", ends["a"], input)
			synctest.Wait()
			for name, e := range ends {
				for record, _ := m.Fill(name, e, nil, 4<<10, peering.Bulk); len(record) > 0; {
					var err error
					if _, record, err = parseFrame(record); err != nil {
						t.Errorf("it sent %s a frame that cannot be read", name)
					}
				}
			}
			m.Closed("a", ends["a"], io.EOF)
			wantNothingKept(t, m)
		})
	})
}

func FuzzBlock(f *testing.F) {
	f.Add(block(blockData, []byte("plain")))
	f.Add(block(blockAnswer, bytes.Repeat([]byte("compressed"), 100)))
	c := newCodec()
	f.Fuzz(func(t *testing.T, input []byte) {
		read := func(block []byte) (blockHead, []byte, error) {
			in := bytes.NewReader(block)
			h, err := readBlockHead(in)
			if err != nil {
				return h, nil, err
			} else if h.size < 0 || h.size > h.expanded || h.expanded > maxBlock {
				t.Fatalf("accepted %+v", h)
			}
			body, err := c.readBody(in, h, func(size int) []byte { return make([]byte, size) })
			return h, body, err
		}
		if h, body, err := read(input); err == nil && (len(body) != h.expanded || cap(body) > h.expanded) {
			t.Errorf("%+v has a body of %d bytes in %d", h, len(body), cap(body))
		}
		input = input[:min(len(input), maxData)]
		packed, _ := c.pack(blockData, input, true)
		if _, body, err := read(packed); err != nil || !bytes.Equal(body, input) {
			t.Errorf("packed, it came back as %q, error %v", body, err)
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add((&Request{Op: "get", Message: []byte("hello"), Traffic: peering.Traffic{Class: peering.Urgent, Size: 1 << 30}}).encode(kindPull))
	f.Fuzz(func(t *testing.T, input []byte) {
		r, err := parseRequest(input)
		if err != nil {
			return
		}
		if r.kind < kindCall || r.kind > kindPull || r.Traffic.Class < peering.Bulk || r.Traffic.Class > peering.Control || r.Traffic.Size < 0 {
			t.Errorf("accepted %+v", r)
		}
		if again, err := parseRequest(r.encode(r.kind)); err != nil || again.kind != r.kind || !reflect.DeepEqual(again.Request, r.Request) {
			t.Errorf("%+v came back as %+v, error %v", r, again, err)
		}
	})
}
