package session

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flynn/noise"
)

func testKey() *noise.CipherState {
	return noise.UnsafeNewCipherState(noise.NewCipherSuite(noise.DH25519, noise.CipherAESGCM, noise.HashSHA256), [32]byte{1}, 0)
}

func sealed(body []byte) []byte {
	body, _ = testKey().Encrypt(nil, nil, body)
	record := binary.BigEndian.AppendUint16(nil, uint16(len(body)))
	return append(binary.BigEndian.AppendUint16(record, uint16(crc32.ChecksumIEEE(record))), body...)
}

func reading(wire []byte) *conn {
	return &conn{in: bufio.NewReader(bytes.NewReader(wire)), open: testKey()}
}

// FuzzRecord takes its input as bytes on the wire, and then as a body from a peer that holds the key.
func FuzzRecord(f *testing.F) {
	f.Add(sealed([]byte("\x01\x00\x00\x00\x00frames")))
	f.Add([]byte("\xff\x00\x02\xff\xffframes"))
	f.Fuzz(func(t *testing.T, input []byte) {
		if body, err := reading(input).readRecord(); err == nil && !bytes.HasPrefix(input, sealed(body)) {
			t.Fatalf("accepted %q, which was not sealed so", body)
		}
		input = input[:min(len(input), maxFrames)]
		body, err := reading(sealed(input)).readRecord()
		if (err == nil) != (len(input) >= headSize) || err == nil && !bytes.Equal(body, input) {
			t.Fatalf("read %q, error %v", body, err)
		} else if err != nil {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			const sent = 3
			s := &Session{Link: newLink(new(Manager), "b", "")}
			c := &conn{session: s}
			s.meter.begin(0, time.Millisecond, time.Now())
			for range sent {
				c.flights, c.inFlight = append(c.flights, s.meter.sent(1000, time.Now())), c.inFlight+1000
			}
			time.Sleep(time.Second)
			_, err := c.readHead(body)
			if (err != nil) != (binary.BigEndian.Uint16(body[1:]) > sent) || s.meter.inFlight != 1000*len(c.flights) || s.wantedThere > mostWanted {
				t.Errorf("error %v, %d in flight, %d connections wanted", err, s.meter.inFlight, s.wantedThere)
			}
			if f := s.Figures(); f.RoundTrip < 0 || f.Pace <= 0 {
				t.Errorf("figures %+v", f)
			}
		})
	})
}

func FuzzHello(f *testing.F) {
	want := greeting{From: "a", To: "b"}
	for _, secret := range []string{"secret", "other"} {
		hello, _, _ := newHandshake(secret, true).write(want)
		f.Add(hello)
	}
	m := &Manager{config: Config{Secrets: []string{"secret"}}}
	f.Fuzz(func(t *testing.T, text string) {
		if _, got, known := m.readHello(http.Header{headerHandshake: {text}}); known && got != want {
			t.Errorf("accepted %+v", got)
		}
	})
}
