//go:build linux

package power

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"testing"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/test/internal/rig"
)

// subscriber does the work of all Triggers, and checks each byte that it gets.
type subscriber struct {
	url     string
	history *history

	mu   sync.Mutex
	held []string
}

func startSubscriber(t *testing.T, h *history) *subscriber {
	s := &subscriber{history: h}
	mux := http.NewServeMux()
	for trigger, handler := range map[string]sdk.Handler{plain: s.end, answer: s.end, ask: s.reply, join: s.join, count: s.count, look: s.look} {
		mux.Handle("/"+trigger, sdk.Handler(func(ctx context.Context, in *sdk.Input, out *sdk.Output) error {
			if s.holds(trigger) {
				<-ctx.Done()
				return ctx.Err()
			}
			return handler(ctx, in, out)
		}))
	}
	mux.HandleFunc("/dead", func(_ http.ResponseWriter, r *http.Request) {
		reason, _ := base64.StdEncoding.DecodeString(r.Header.Get("Ce-Knativeerrordata"))
		h.report("%s became a dead letter: %s", r.Header.Get("Ce-Id"), reason)
	})
	s.url = rig.Serve(t, mux)
	return s
}

func (s *subscriber) manifests() string {
	trigger := func(name, eventType string, options ...string) string {
		delivery := "delivery: {retry: 20, backoffPolicy: linear, backoffDelay: PT0.05S, deadLetterSink: {uri: " + s.url + "/dead}}"
		return rig.Trigger(name, eventType, s.url+"/"+name, append(options, delivery)...)
	}
	const needs = "needs: " + tally + "," + scene
	return rig.Broker("grace: 0s", "states: "+tally+"=local,"+scene+"=local") +
		trigger(plain, plain) +
		trigger(ask, ask) +
		trigger(answer, answer, "payload: data") +
		trigger(join, "", "join: "+left+","+right, "join-timeout: 1d") +
		trigger(count, count, needs, "concurrency: 2") +
		trigger(look, look, needs)
}

// hold makes the calls of some Triggers wait until the node is killed.
func (s *subscriber) hold(triggers []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = triggers
}

func (s *subscriber) holds(trigger string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.held, trigger)
}

// check compares data with what was sent. A read that fails is no problem by itself: the node may have been killed.
func (s *subscriber) check(data io.Reader, sent event) error {
	got, err := io.ReadAll(data)
	if want := sent.data(); err == nil && !bytes.Equal(got, want) {
		s.history.report("%s was changed: %d bytes were sent, and %d other ones came", sent.id(), len(want), len(got))
	}
	return err
}

func eventOf(in *sdk.Input) event { return event{in.Attribute("type"), in.Attribute("workflowid")} }

func (s *subscriber) end(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	if err := s.check(in, eventOf(in)); err != nil {
		return err
	}
	s.history.finish(eventOf(in).workflow)
	return nil
}

func (s *subscriber) reply(_ context.Context, in *sdk.Input, out *sdk.Output) error {
	if err := s.check(in, eventOf(in)); err != nil {
		return err
	}
	return out.Emit(sdk.Event{Type: answer, Data: bytes.NewReader(event{answer, eventOf(in).workflow}.data())})
}

func (s *subscriber) join(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	for _, kind := range []string{left, right} {
		part, err := in.Named(kind)
		if err == nil {
			err = s.check(part, event{kind, eventOf(in).workflow})
		}
		if err != nil {
			return err
		}
	}
	s.history.finish(eventOf(in).workflow)
	return nil
}

// count adds its workflow even if the tally has it already. It is for the node to apply an update once.
func (s *subscriber) count(_ context.Context, in *sdk.Input, out *sdk.Output) error {
	if err := s.check(in, eventOf(in)); err != nil {
		return err
	}
	parent, workflows, err := s.readStates(in)
	if err != nil {
		return err
	}
	return out.Publish(tally, parent, sdk.Event{Type: tally, Data: bytes.NewReader(append(workflows, eventOf(in).workflow+"\n"...))})
}

func (s *subscriber) look(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	if _, _, err := s.readStates(in); err != nil {
		return err
	}
	s.history.finish(eventOf(in).workflow)
	return nil
}

// readStates checks both named states, and returns the tally.
func (s *subscriber) readStates(in *sdk.Input) (key string, data []byte, err error) {
	oldest := s.history.knownAtCut()
	if _, data, err = readNamed(in, scene); err != nil {
		return "", nil, err
	}
	s.history.readScene(data, oldest.scene)
	if key, data, err = readNamed(in, tally); err == nil {
		s.history.readTally(data, oldest.tally)
	}
	return key, data, err
}

func readNamed(in *sdk.Input, name string) (key string, data []byte, err error) {
	state, err := in.Named(name)
	if errors.Is(err, sdk.ErrAbsent) {
		return sdk.NoParent, nil, nil
	}
	if err != nil {
		return "", nil, err
	}
	data, err = io.ReadAll(state)
	return state.Key, data, err
}
