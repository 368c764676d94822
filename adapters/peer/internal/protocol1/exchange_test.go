package protocol1

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
)

func TestEveryExchangeTakesOneRoundTripAndKeepsItsConnection(t *testing.T) {
	inWorld(t, func(w *world) {
		data := noise(1 << 20)
		w.service.supply = func(_ context.Context, into io.Writer) error { return writeAll(into, data) }
		pull := func() {
			var got bytes.Buffer
			if err := w.a.Pull(w.Context(), "b", "get", nil, &got); err != nil || !bytes.Equal(got.Bytes(), data) {
				w.Errorf("pulled %d bytes, error %v", got.Len(), err)
			}
		}
		for range 3 {
			for i, exchange := range []func(){func() { mustCall(w, w.a) }, func() { mustPush(w, w.a, data) }, pull} {
				if took := timed(exchange); took != 2*w.latency {
					w.Errorf("exchange %d took %v", i, took)
				}
			}
		}
		if dials := w.dials.Load(); dials != 2 {
			w.Errorf("dialled %d times, want once for calls and once for streams", dials)
		}
	})
}

func TestHundredsOfCallsRunSideBySide(t *testing.T) {
	inWorld(t, func(w *world) {
		for range 2 {
			var calls sync.WaitGroup
			for range 300 {
				calls.Go(func() { mustCall(w, w.a) })
			}
			if took := timed(calls.Wait); took != 2*w.latency || w.dials.Load() != 300 {
				w.Errorf("took %v, with %d dials", took, w.dials.Load())
			}
		}
	})
}

func TestEachWriteIsSentAtOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		arrived := make(chan struct{})
		w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
			_, _ = stream.Read(make([]byte, 8))
			close(arrived)
			return io.ReadAll(stream)
		}
		_, err := w.a.Push(w.Context(), "b", "put", nil, func(_ context.Context, into io.Writer) ([]byte, error) {
			_, err := into.Write([]byte("x"))
			if took := timed(func() { <-arrived }); took != w.latency {
				w.Errorf("one byte took %v", took)
			}
			return nil, err
		})
		if err != nil {
			w.Error(err)
		}
	})
}

func TestServerErrorsAreRemoteErrors(t *testing.T) {
	inWorld(t, func(w *world) {
		full := state.ErrFull
		w.service.answer = func(context.Context, []byte) ([]byte, error) { return nil, full }
		w.service.receive = func(context.Context, peering.Stream) ([]byte, error) { return nil, full }
		w.service.supply = func(_ context.Context, into io.Writer) error {
			return errors.Join(writeAll(into, []byte("part")), full)
		}
		var part bytes.Buffer
		_, callErr := w.a.Call(w.Context(), "b", "op", nil)
		_, pushErr := w.a.Push(w.Context(), "b", "op", nil, sending(noise(8<<20)))
		for _, err := range []error{callErr, pushErr, w.a.Pull(w.Context(), "b", "op", nil, &part)} {
			var remote *peering.RemoteError
			if !errors.As(err, &remote) || *remote != (peering.RemoteError{Node: "b", Message: "store is full", Code: peering.CodeFull}) {
				w.Errorf("got %v", err)
			}
		}
		if part.String() != "part" || !w.a.Up("b") {
			w.Errorf("pulled %q, up %t", part.String(), w.a.Up("b"))
		}
	})
}

func TestAnErrorThatOnlyQuotesAnotherHasNoCode(t *testing.T) {
	inWorld(t, func(w *world) {
		w.service.answer = func(context.Context, []byte) ([]byte, error) {
			return nil, &peering.RemoteError{Node: "c", Message: "store is full", Code: peering.CodeFull}
		}
		_, err := w.a.Call(w.Context(), "b", "op", nil)
		if !peering.HasCode(err, "") || err.Error() != "node b: node c: store is full" {
			w.Errorf("got %#v", err)
		}
	})
}

func TestEarlyAnswerStopsTheProducer(t *testing.T) {
	for name, write := range map[string]func(context.Context, io.Writer) ([]byte, error){
		"writing": sending(noise(4 << 20)),
		"waiting": func(ctx context.Context, _ io.Writer) ([]byte, error) { <-ctx.Done(); return nil, ctx.Err() },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.rate = 12500
				w.service.receive = func(context.Context, peering.Stream) ([]byte, error) { return []byte("have it"), nil }
				began := time.Now()
				answer, err := w.a.Push(w.Context(), "b", "put", nil, write)
				if took := time.Since(began); err != nil || string(answer) != "have it" || took > time.Second {
					w.Errorf("answer %q, error %v, after %v", answer, err, took)
				}
				w.service.receive = nil
				mustPush(w, w.a, noise(100))
			})
		})
	}
}

func TestFailedProducerFailsTheStream(t *testing.T) {
	inWorld(t, func(w *world) {
		seen := make(chan error, 1)
		w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
			data, err := io.ReadAll(stream)
			if string(data) != "half" {
				w.Errorf("received %q", data)
			}
			seen <- err
			return nil, err
		}
		broken := errors.New("upload broke off")
		_, err := w.a.Push(w.Context(), "b", "put", nil, func(_ context.Context, into io.Writer) ([]byte, error) {
			return nil, errors.Join(writeAll(into, []byte("half")), broken)
		})
		if !errors.Is(err, broken) || !w.a.Up("b") {
			w.Errorf("got %v, up %t", err, w.a.Up("b"))
		}
		if err := <-seen; err == nil || errors.Is(err, io.EOF) {
			w.Errorf("the stream ended with %v", err)
		}
	})
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestCallersOwnFailuresDoNotBlameThePeer(t *testing.T) {
	inWorld(t, func(w *world) {
		ended := make(chan struct{})
		w.service.answer = func(ctx context.Context, _ []byte) ([]byte, error) {
			<-ctx.Done()
			close(ended)
			return nil, ctx.Err()
		}
		w.service.supply = func(_ context.Context, into io.Writer) error { return writeAll(into, noise(1<<20)) }
		ctx, cancel := context.WithTimeout(w.Context(), time.Second)
		defer cancel()
		if _, err := w.a.Call(ctx, "b", "op", nil); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, peering.ErrUnreachable) {
			w.Errorf("call: %v", err)
		}
		if took := timed(func() { <-ended }); took > w.latency {
			w.Errorf("the server's context ended after %v", took)
		}
		full := errors.New("disk full")
		if err := w.a.Pull(w.Context(), "b", "get", nil, writerFunc(func([]byte) (int, error) { return 0, full })); !errors.Is(err, full) {
			w.Errorf("pull: %v", err)
		}
		if !w.a.Up("b") || w.logA.lines() != 0 {
			w.Errorf("up %t, log %s", w.a.Up("b"), &w.logA)
		}
	})
}

func TestSizeLimits(t *testing.T) {
	inWorld(t, func(w *world) {
		over := noise(peering.MaxMessage + 1)
		w.service.answer = func(_ context.Context, message []byte) ([]byte, error) {
			if len(message) == 0 {
				return over, nil
			}
			return message, nil
		}
		if answer, err := w.a.Call(w.Context(), "b", strings.Repeat("o", maxOp), over[1:]); err != nil || !bytes.Equal(answer, over[1:]) {
			w.Errorf("at the limit: %d bytes, error %v", len(answer), err)
		}
		_, message := w.a.Call(w.Context(), "b", "op", over)
		_, answer := w.a.Call(w.Context(), "b", "op", nil)
		_, op := w.a.Call(w.Context(), "b", strings.Repeat("o", maxOp+1), nil)
		_, trailer := w.a.Push(w.Context(), "b", "op", nil, func(context.Context, io.Writer) ([]byte, error) { return over, nil })
		for what, err := range map[string]error{"message": message, "answer": answer, "op": op, "trailer": trailer} {
			if err == nil || !strings.Contains(err.Error(), what+" of") || errors.Is(err, peering.ErrUnreachable) {
				w.Errorf("%s over the limit: %v", what, err)
			}
		}
	})
}

func TestCloseEndsExchangesOnBothSides(t *testing.T) {
	inWorld(t, func(w *world) {
		w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) { return io.ReadAll(stream) }
		time.AfterFunc(time.Second, w.b.Close)
		_, err := w.a.Push(w.Context(), "b", "put", nil, func(ctx context.Context, _ io.Writer) ([]byte, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		if !errors.Is(err, peering.ErrUnreachable) {
			w.Errorf("push to a closing node: %v", err)
		}
		w.a.Close()
		if _, err := w.a.Call(w.Context(), "b", "op", nil); !errors.Is(err, peering.ErrUnreachable) {
			w.Errorf("call from a closed node: %v", err)
		}
	})
}
