package simulation

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"
	_ "unsafe" // For go:linkname.

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/state"
)

// sdkClient is the client with which the SDK reads from nodes. Users have no
// reason to replace it, so the SDK does not export it.
//
//go:linkname sdkClient databelt.dev/databelt/functions/sdk.nodeClient
var sdkClient *http.Client

// function is a step's work for one workflow. The step is done when it returns nil.
type function func(w *workflow, in *sdk.Input, out *sdk.Output) error

// serveFunctions hosts every subscriber in one runtime, so steps fuse whenever they share a node.
func (r *run) serveFunctions() {
	runtime := sdk.Runtime{"read": r.read}
	for step, work := range map[string]function{
		"note": r.consume, "keep": r.consume, "archive": r.consume, "extra": r.consume,
		"relay": r.echo("keep"), "first": r.echo("second"), "second": r.echo("pass"), "north": r.echo("north"), "south": r.echo("south"),
		"ordered": r.ordered, "pass": r.pass, "join": r.join, "tally": r.tally, "count": r.count,
		"audit": r.audit, "reject": r.reject, "sink": r.sink,
	} {
		runtime[step] = r.handler(step, work)
	}
	listener, err := r.network.Listen("functions:8080")
	if err != nil {
		panic(err)
	}
	sdkClient.Transport = &http.Transport{
		DialContext: r.network.Dialer("functions"), MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute, DisableCompression: true,
	}
	r.functions = &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		// The SDK hides statekey from a function, and the sink needs it.
		if key := request.Header.Get("Ce-" + state.AttrKey); key != "" && request.URL.Path == "/sink" {
			request.Header.Set("Ce-Lostkey", key)
		}
		runtime.ServeHTTP(w, request)
	})}
	go func() { _ = r.functions.Serve(listener) }()
}

var (
	errFlaky = errors.New("the first call fails, as planned")
	// errRejected is the only failure that is a step's whole work.
	errRejected = sdk.Permanent(errors.New("rejected, as planned"))
)

func (r *run) handler(step string, work function) sdk.Handler {
	return func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		w := r.workflow(in.Attribute("workflowid"))
		if w == nil || step != "extra" && !slices.Contains(stepsOf(w.kind), step) {
			r.fail(w, "%s got an event that nobody sent: %v", step, in.Attributes())
			return nil
		}
		r.counts.add(calls, 1)
		if first := addOnce(r, &w.called, step); first && w.flaky == step {
			r.counts.add(retries, 1)
			return errFlaky
		}
		time.Sleep(w.think)
		err := work(w, in, out)
		switch {
		case err != nil && !errors.Is(err, errRejected):
		case step == "extra":
			r.counts.add(extraCalls, 1)
		case addOnce(r, &w.done, step):
			r.counts.add(stepCount(step), 1)
		default:
			r.counts.add(repeats, 1)
		}
		return err
	}
}

// addOnce adds a step to one of a workflow's lists, and reports whether it is new there.
func addOnce(r *run, steps *[]string, step string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Contains(*steps, step) {
		return false
	}
	*steps = append(*steps, step)
	return true
}

// checkData fails the run if a read ends well with the wrong bytes. One that breaks off is only retried.
func (r *run) checkData(w *workflow, from io.Reader) error {
	got := bytes.NewBuffer(make([]byte, 0, w.size+bytes.MinRead))
	if _, err := got.ReadFrom(from); err != nil {
		return err
	}
	if !bytes.Equal(got.Bytes(), w.payload()) {
		r.fail(w, "changed: a subscriber got %d bytes that are not the payload", got.Len())
	}
	return nil
}

func (r *run) consume(w *workflow, in *sdk.Input, _ *sdk.Output) error { return r.checkData(w, in) }

func (r *run) echo(eventType string) function {
	return func(w *workflow, in *sdk.Input, out *sdk.Output) error {
		if err := r.checkData(w, in); err != nil {
			return err
		}
		return out.Emit(sdk.Event{Type: eventType, Data: bytes.NewReader(w.payload())})
	}
}

func (r *run) ordered(w *workflow, in *sdk.Input, _ *sdk.Output) error {
	r.mu.Lock()
	before := w.previous
	// One that a lost store may have taken is passed over, but those before it still count.
	for before != nil && !before.isDone("ordered") && (before.isExcused("ordered") || r.payloadMayBeLost(before)) {
		before = before.previous
	}
	overtook := before != nil && !before.isDone("ordered")
	r.mu.Unlock()
	if overtook {
		r.fail(w, "out of order: it came before workflow %s", before.id)
		r.fail(before, "it was overtaken")
	}
	return r.checkData(w, in)
}

// pass does not read the data. The step after it checks what arrives.
func (r *run) pass(_ *workflow, in *sdk.Input, out *sdk.Output) error {
	if in.Key() != "" {
		r.counts.add(passedByReference, 1)
	}
	return out.Forward(sdk.Event{Type: "archive"})
}

func (r *run) join(w *workflow, in *sdk.Input, out *sdk.Output) error {
	for _, eventType := range []string{"north", "south"} {
		part, err := in.Named(eventType)
		if errors.Is(err, sdk.ErrAbsent) {
			r.fail(w, "the join was called without %s", eventType)
		}
		if err == nil {
			err = r.checkData(w, part)
		}
		if err != nil {
			return err
		}
	}
	return out.Forward(sdk.Event{Type: "tally", Attributes: nameAttributes(w.name)})
}

// audit makes a dead letter, and takes the event once the operator has replayed that.
func (r *run) audit(w *workflow, in *sdk.Input, _ *sdk.Output) error {
	r.mu.Lock()
	replayed := w.replayed
	r.mu.Unlock()
	if !replayed {
		return sdk.Permanent(errors.New("refused, as planned"))
	}
	return r.checkData(w, in)
}

func (*run) reject(*workflow, *sdk.Input, *sdk.Output) error { return errRejected }

func (r *run) sink(w *workflow, in *sdk.Input, _ *sdk.Output) error {
	key := in.Attribute("lostkey")
	if key == "" {
		return r.checkData(w, in)
	}
	// A key in place of the data says that no copy is left.
	parsed, _ := state.ParseKey(key)
	r.excuseGone(w, "reject", parsed.ID)
	return nil
}
