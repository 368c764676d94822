package protocol1

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"databelt.dev/databelt/internal/peering"
)

// play sends raw bytes to b, and returns the status that they get.
func (w *world) play(raw string) int {
	conn, err := w.dial(w.Context(), "b", false, "", "")
	if err != nil {
		w.Fatal(err)
	}
	_, _ = io.WriteString(conn, raw)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		w.Fatal(err)
	}
	_ = conn.Close()
	_ = response.Body.Close()
	return response.StatusCode
}

func TestStrangerIsRefusedBeforeItsBody(t *testing.T) {
	inWorld(t, func(w *world) {
		for _, size := range []string{"1000", "1000000000"} {
			began := time.Now()
			status := w.play("POST /_api/v1/peer/anything HTTP/1.1\r\nHost: b\r\nContent-Length: " + size + "\r\n\r\n")
			if took := time.Since(began); status != http.StatusUnauthorized || took != 2*w.latency {
				w.Errorf("status %d after %v", status, took)
			}
		}
		time.Sleep(time.Second) // net/http lingers before it closes.
	})
}

func TestWrongSecretIsOneLineOnEachSide(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startA("another")
		if _, err := w.a.Push(w.Context(), "b", "put", nil, sending(noise(1<<20))); !errors.Is(err, peering.ErrUnreachable) {
			w.Error(err)
		}
		time.Sleep(15 * time.Minute)
		for _, log := range []*journal{&w.logA, &w.logB} {
			if log.lines() != 1 || !strings.Contains(log.String(), "secret") {
				w.Errorf("log:\n%s", log)
			}
		}
		if w.a.Up("b") || w.service.served.Load() != 0 {
			w.Errorf("up %t, served %d", w.a.Up("b"), w.service.served.Load())
		}
	})
}

func TestEmptySecretAdmitsNoOne(t *testing.T) {
	inWorld(t, func(w *world) {
		w.startB("")
		w.a.config.Secrets = []string{""}
		if _, err := w.a.Call(w.Context(), "b", "op", nil); !errors.Is(err, peering.ErrUnreachable) {
			w.Error(err)
		}
	})
}

func TestNeighbouringStagesOfARotationWorkTogether(t *testing.T) {
	const old, fresh = "the-old-secret", "the-new-secret"
	stages := [][]string{{old}, {old, fresh}, {fresh, old}, {fresh}}
	inWorld(t, func(w *world) {
		for a := range stages {
			for b := max(a-1, 0); b <= min(a+1, len(stages)-1); b++ {
				w.startB(stages[b]...)
				w.startA(stages[a]...)
				mustCall(w, w.a)
			}
		}
		if strings.Contains(w.toA.String()+w.toB.String(), "-secret") {
			w.Error("a secret crossed the wire")
		}
	})
}

func TestClocksApartCostOneRoundTripOnce(t *testing.T) {
	for _, skew := range []time.Duration{-24 * time.Hour, -10 * time.Minute, -time.Second, time.Second, 10 * time.Minute} {
		t.Run(skew.String(), func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.a.remote("b").skew.Store(int64(skew))
				mustPush(w, w.a, noise(5<<20))
				if took := timed(func() { mustCall(w, w.a) }); took != 2*w.latency || w.service.served.Load() != 2 || w.logA.lines() != 0 {
					w.Errorf("took %v, served %d, log %s", took, w.service.served.Load(), &w.logA)
				}
			})
		})
	}
}

func TestCapturedRequestIsUseless(t *testing.T) {
	inWorld(t, func(w *world) {
		mustCall(w, w.a)
		captured := w.toB.String()
		statuses := []int{w.play(captured)}
		w.startB("secret")
		statuses = append(statuses, w.play(captured))
		time.Sleep(time.Hour)
		statuses = append(statuses, w.play(captured))
		for i, status := range statuses {
			if status != http.StatusUnauthorized {
				w.Errorf("replay %d: status %d", i, status)
			}
		}

		before := len(w.toB.String())
		if _, err := w.a.Call(w.Context(), "c", "op", nil); err == nil || !strings.Contains(err.Error(), "another node answers") {
			w.Errorf("a call for c that reached b: %v", err)
		}
		w.a.Close()
		if status := w.play(strings.Replace(w.toB.String()[before:], "to=c", "to=b", 1)); status != http.StatusUnauthorized {
			w.Errorf("readdressed: status %d", status)
		}
		if served := w.service.served.Load(); served != 1 {
			w.Errorf("served %d requests", served)
		}
	})
}

func TestGateAdmitsNothingTwiceInBoundedMemory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const capacity = 4
		now := int64(time.Hour)
		g := newGate(now, capacity)
		var hellos []hello
		admitted := map[hello]bool{}
		for i := range rapid.IntRange(1, 200).Draw(t, "steps") {
			now += rapid.Int64Range(2, int64(20*time.Second)).Draw(t, "wait")
			if rapid.IntRange(0, 20).Draw(t, "restart") == 20 {
				g = newGate(now, capacity)
			}
			off := rapid.Int64Range(-90, 90).Draw(t, "seconds off")
			hellos = append(hellos, hello{nonce: strconv.Itoa(i), stamp: now + off*int64(time.Second)})
			h := hellos[i-rapid.IntRange(0, i).Draw(t, "age")]
			ok := g.admit(h, now)
			if ok && admitted[h] || !ok && h == hellos[i] && off == 0 || len(g.seen) > capacity {
				t.Fatalf("admitted %t, before %t, remembering %d", ok, admitted[h], len(g.seen))
			}
			admitted[h] = admitted[h] || ok
		}
	})
}

func TestTagsAreBoundToTheirPlace(t *testing.T) {
	h := hello{from: "a", to: "b", nonce: "n", stamp: 1}
	for _, k := range []kind{kindAnswer, kindData} {
		body := []byte{1, 2, 3}
		first := newSigner(h, "secret", "callee")
		want := bytes.Clone(first.tag(k, body))
		if !bytes.Equal(want, newSigner(h, "secret", "callee").tag(k, body)) {
			t.Fatal("the two ends disagree")
		}
		if bytes.Equal(want, newSigner(h, "secret", "callee").tag(k+1, body)) {
			t.Errorf("kind %d: the tag holds for another kind", k)
		}
		for name, other := range map[string]*signer{
			"position":   first,
			"direction":  newSigner(h, "secret", "caller"),
			"secret":     newSigner(h, "other", "callee"),
			"connection": newSigner(hello{from: "a", to: "b", nonce: "m", stamp: 1}, "secret", "callee"),
			"names":      newSigner(hello{from: "ab", nonce: "n", stamp: 1}, "secret", "callee"),
		} {
			if bytes.Equal(want, other.tag(k, body)) {
				t.Errorf("kind %d: the tag holds for another %s", k, name)
			}
		}
	}
}

func TestNoDamagedByteGetsThrough(t *testing.T) {
	data := noise(60)
	// The request, one frame of data and the trailer.
	const framed = 3*(headerSize+tagSize) + len("\x03put") + 60 + len("end")
	for at := range framed {
		inWorld(t, func(w *world) {
			position := 0
			w.tamper = func(piece []byte) {
				if _, rest, found := bytes.Cut(piece, []byte("\r\n\r\n")); found {
					piece = rest
				}
				if at >= position && at < position+len(piece) {
					piece[at-position] ^= 0x10
				}
				position += len(piece)
			}
			w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
				got, err := io.ReadAll(stream)
				if err == nil || !bytes.HasPrefix(data, got) {
					w.Errorf("byte %d: read %d bytes, error %v", at, len(got), err)
				}
				return nil, err
			}
			began := time.Now()
			if _, err := w.a.Push(w.Context(), "b", "put", nil, sending(data)); !errors.Is(err, peering.ErrUnreachable) || time.Since(began) > time.Second {
				w.Errorf("byte %d: %v after %v", at, err, time.Since(began))
			}
		})
	}
}
