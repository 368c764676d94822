package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/state"
)

func TestASmallExchangeTakesOneRoundTrip(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, oneWay time.Duration) {
		for what, exchange := range map[string]func() error{
			"call": func() error { return a.call("b") },
			"push": func() error { return push(a, "b", noise(1000)) },
			"pull": func() error { return pull(a, "b", noise(1000)) },
		} {
			if took := timed(func() { w.must(exchange()) }); took != 2*oneWay {
				w.Errorf("a %s took %v", what, took)
			}
		}
	})
}

func TestStreamsOfAnySizeArriveWhole(t *testing.T) {
	onEachWay(t, func(w *world, a, b *node, _ time.Duration) {
		for _, size := range []int{0, 1, 16 << 10, 128<<10 + 1, 3 << 20} {
			w.must(errors.Join(push(a, "b", noise(size)), pull(b, "a", noise(size))))
		}
	})
}

func TestHundredsOfExchangesRunSideBySide(t *testing.T) {
	onEachWay(t, func(w *world, a, b *node, oneWay time.Duration) {
		var all sync.WaitGroup
		for i := range 300 {
			all.Go(func() {
				if err := errors.Join(a.call("b"), push(a, "b", noise(i)), pull(b, "a", noise(i))); err != nil {
					w.Error(err)
				}
			})
		}
		if took := timed(all.Wait); took > 20*oneWay {
			w.Errorf("took %v", took)
		}
	})
}

func TestEachWriteIsSentAtOnce(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, oneWay time.Duration) {
		arrived := make(chan struct{})
		w.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
			_, _ = stream.Read(make([]byte, 8))
			close(arrived)
			return io.ReadAll(stream)
		}
		_, err := a.Push(w.Context(), "b", "put", nil, func(_ context.Context, into io.Writer) ([]byte, error) {
			_, err := into.Write([]byte("x"))
			if took := timed(func() { <-arrived }); took != oneWay {
				w.Errorf("one byte took %v", took)
			}
			return nil, err
		})
		w.must(err)
	})
}

func TestACallDoesNotWaitBehindStreams(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		w.setLinks(memnet.Condition{Delay: latency, Rate: 100e3})
		pushed := make(chan error, 1)
		go func() { pushed <- push(a, "b", noise(600e3)) }()
		time.Sleep(3 * time.Second)
		if took := timed(func() { w.must(a.call("b")) }); took > 400*time.Millisecond || len(pushed) > 0 {
			w.Errorf("the call took %v, and %d pushes were over", took, len(pushed))
		}
		w.must(<-pushed)
	})
}

func TestServerErrorsAreRemoteErrorsWithCodes(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		quoted := &peering.RemoteError{Node: "c", Message: "store is full", Code: peering.CodeFull}
		for failure, code := range map[error]peering.Code{state.ErrFull: peering.CodeFull, peering.ErrNoCopy: peering.CodeNoCopy, quoted: ""} {
			w.answer = func(context.Context, []byte) ([]byte, error) { return nil, failure }
			w.receive = func(context.Context, peering.Stream) ([]byte, error) { return nil, failure }
			w.supply = func(_ context.Context, into io.Writer) error {
				_, err := io.WriteString(into, "part")
				return errors.Join(err, failure)
			}
			var part bytes.Buffer
			for _, err := range []error{a.call("b"), push(a, "b", noise(1<<20)), a.Pull(w.Context(), "b", "op", nil, &part)} {
				if remote, ok := errors.AsType[*peering.RemoteError](err); !ok || *remote != (peering.RemoteError{Node: "b", Message: failure.Error(), Code: code}) {
					w.Errorf("got %#v for %v", err, failure)
				}
			}
			if part.String() != "part" || !a.Up("b") {
				w.Errorf("pulled %q, up %t", &part, a.Up("b"))
			}
		}
	})
}

func TestAnEarlyAnswerStopsTheProducer(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		w.setLinks(memnet.Condition{Delay: latency, Rate: 100e3})
		w.receive = func(context.Context, peering.Stream) ([]byte, error) { return []byte("have it"), nil }
		for _, write := range []func(context.Context, io.Writer) ([]byte, error){sendingNothing, sending(noise(4 << 20))} {
			began := time.Now()
			if answer, err := a.Push(w.Context(), "b", "put", nil, write); err != nil || string(answer) != "have it" || time.Since(began) > time.Second {
				w.Errorf("answer %q, error %v, after %v", answer, err, time.Since(began))
			}
		}
		w.must(a.call("b"))
	})
}

func TestAnAbandonedStreamStillGetsItsAnswer(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		w.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
			time.AfterFunc(time.Second, stream.Abandon)
			if _, err := io.ReadAll(stream); err == nil {
				w.Error("the stream ended as if it were whole")
			}
			return []byte("enough"), nil
		}
		if answer, err := a.Push(w.Context(), "b", "put", nil, sendingNothing); err != nil || string(answer) != "enough" {
			w.Errorf("answer %q, error %v", answer, err)
		}
	})
}

func TestAFailedProducerFailsTheStream(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		seen, broken := make(chan error, 1), errors.New("upload broke off")
		w.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
			data, err := io.ReadAll(stream)
			if seen <- err; string(data) != "half" {
				w.Errorf("received %q", data)
			}
			return nil, err
		}
		_, err := a.Push(w.Context(), "b", "put", nil, func(_ context.Context, into io.Writer) ([]byte, error) {
			_, err := io.WriteString(into, "half")
			time.Sleep(time.Second)
			return nil, errors.Join(err, broken)
		})
		if there := <-seen; !errors.Is(err, broken) || there == nil || !a.Up("b") {
			w.Errorf("the push got %v and the stream %v, up %t", err, there, a.Up("b"))
		}
	})
}

func TestAFailedConsumerStopsTheSupplier(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		seen, full := make(chan error, 1), errors.New("disk full")
		w.supply = func(_ context.Context, into io.Writer) error {
			_, err := into.Write(noise(8 << 20))
			seen <- err
			return err
		}
		err := a.Pull(w.Context(), "b", "get", nil, writerFunc(func([]byte) (int, error) { return 0, full }))
		if there := <-seen; !errors.Is(err, full) || there == nil || !a.Up("b") {
			w.Errorf("the pull got %v and the supplier %v, up %t", err, there, a.Up("b"))
		}
	})
}

// blockServer has every exchange wait until it is cut off, and then say so.
func (w *world) blockServer() (ended chan struct{}) {
	ended = make(chan struct{}, 16)
	w.supply = func(ctx context.Context, _ io.Writer) error {
		<-ctx.Done()
		ended <- struct{}{}
		return ctx.Err()
	}
	w.answer = func(ctx context.Context, _ []byte) ([]byte, error) { return nil, w.supply(ctx, nil) }
	w.receive = func(ctx context.Context, stream peering.Stream) ([]byte, error) {
		_, _ = io.Copy(io.Discard, stream)
		return nil, w.supply(ctx, nil)
	}
	return ended
}

// eachKind runs a call, a push and a pull to b side by side.
func eachKind(ctx context.Context, a *node) (errs [3]error) {
	var all sync.WaitGroup
	all.Go(func() { _, errs[0] = a.Call(ctx, "b", "op", nil) })
	all.Go(func() { _, errs[1] = a.Push(ctx, "b", "op", nil, sendingNothing) })
	all.Go(func() { errs[2] = a.Pull(ctx, "b", "op", nil, new(bytes.Buffer)) })
	all.Wait()
	return errs
}

func TestCancellingReachesTheServerAndBlamesNoOne(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, oneWay time.Duration) {
		ended := w.blockServer()
		// An exchange has no deadline of its own.
		ctx, cancel := context.WithTimeout(w.Context(), 3*time.Minute)
		defer cancel()
		for i, err := range eachKind(ctx, a) {
			if !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, peering.ErrUnreachable) {
				w.Errorf("exchange %d: %v", i, err)
			}
		}
		if time.Sleep(oneWay + time.Millisecond); len(ended) != 3 || !a.Up("b") || a.log.String() != "" {
			w.Errorf("%d ended on the server, up %t, log %s", len(ended), a.Up("b"), &a.log)
		}
	})
}

func TestCloseEndsExchangesOnBothSides(t *testing.T) {
	for _, closing := range []string{"a", "b"} {
		onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
			ended, began := w.blockServer(), time.Now()
			time.AfterFunc(time.Second, w.nodes[closing].Close)
			for _, err := range eachKind(w.Context(), a) {
				w.wantUnreachable("while "+closing+" closes", err)
			}
			if time.Sleep(100 * time.Millisecond); len(ended) != 3 || time.Since(began) > 2*time.Second {
				w.Errorf("%s closed: %d ended on the server after %v", closing, len(ended), time.Since(began))
			}
			w.wantUnreachable("after "+closing+" has closed", a.call("b"))
		})
	}
}

func TestSizeLimits(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		over := noise(peering.MaxMessage + 1)
		w.answer = func(_ context.Context, message []byte) ([]byte, error) {
			if len(message) == 0 {
				return over, nil
			}
			return message, nil
		}
		if answer, err := a.Call(w.Context(), "b", strings.Repeat("o", 255), over[1:]); err != nil || !bytes.Equal(answer, over[1:]) {
			w.Errorf("at the limit: %d bytes, error %v", len(answer), err)
		}
		_, message := a.Call(w.Context(), "b", "op", over)
		_, answer := a.Call(w.Context(), "b", "op", nil)
		_, op := a.Call(w.Context(), "b", strings.Repeat("o", 256), nil)
		_, trailer := a.Push(w.Context(), "b", "op", nil, func(context.Context, io.Writer) ([]byte, error) { return over, nil })
		for what, err := range map[string]error{"message": message, "answer": answer, "op": op, "trailer": trailer} {
			if err == nil || !strings.Contains(err.Error(), what+" of") || errors.Is(err, peering.ErrUnreachable) {
				w.Errorf("%s over the limit: %v", what, err)
			}
		}
		if !errors.Is(message, peering.ErrTooLarge) {
			w.Errorf("a message over the limit: %v", message)
		}
	})
}

func TestManySmallWritesWaitForASlowConsumer(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.startAll()
		w.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
			time.Sleep(10 * time.Second)
			return io.ReadAll(stream)
		}
		const writes = 70_000
		answer, err := w.nodes["a"].Push(w.Context(), "b", "put", nil, sending(slices.Repeat([][]byte{[]byte("21.5\n")}, writes)...))
		if err != nil || len(answer) != 5*writes {
			w.Errorf("%d bytes, error %v, log %s", len(answer), err, &w.nodes["b"].log)
		}
	})
}

func TestManyLargeMessagesWaitForASlowServer(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.startAll()
		w.answer = func(context.Context, []byte) ([]byte, error) {
			time.Sleep(10 * time.Second)
			return nil, nil
		}
		message, errs := make([]byte, peering.MaxMessage), make(chan error, 33)
		for range cap(errs) {
			go func() {
				_, err := w.nodes["a"].Call(w.Context(), "b", "op", message)
				errs <- err
			}()
		}
		for range cap(errs) {
			w.must(<-errs)
		}
	})
}
