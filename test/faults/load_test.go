package faults

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// smallStates is a threshold that makes states of payloads that are cheap to send.
const smallStates = "threshold: 4KiB"

// mixed sizes half of the payloads to travel inline, and a few to span chunks.
func mixed(number int) int {
	switch {
	case number%32 == 31:
		return 2*state.ChunkSize + number
	case number%2 == 1:
		return 5000 + number%20_000
	}
	return 100 + number%1000
}

func each(size int) func(int) int { return func(int) int { return size } }

// ledger compares what was accepted with what arrived. Workflows are numbered,
// and the number gives the payload, so every step can check every byte.
type ledger struct {
	t    *testing.T
	size func(number int) int

	mu       sync.Mutex
	accepted map[int]bool
	arrivals map[int]int
	refusals atomic.Int64
}

func newLedger(t *testing.T, size func(int) int) *ledger {
	return &ledger{t: t, size: size, accepted: map[int]bool{}, arrivals: map[int]int{}}
}

func (l *ledger) payload(number int) []byte { return rig.Payload(uint64(number), l.size(number)) }

// check fails the test unless data is the workflow's payload, and returns its number.
func (l *ledger) check(workflow string, data []byte) int {
	number, err := strconv.Atoi(workflow)
	if err != nil || !bytes.Equal(data, l.payload(number)) {
		l.t.Errorf("workflow %q got %d bytes that are not its payload", workflow, len(data))
	}
	return number
}

// read answers 500 if the data cannot be had, as any function would.
func (l *ledger) read(w http.ResponseWriter, call rig.Call) (number int, data []byte, ok bool) {
	data, err := call.Data()
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return 0, nil, false
	}
	return l.check(call.Attribute("workflowid"), data), data, true
}

// relay is a function that replies with its input's bytes.
func (l *ledger) relay(eventType string) func(http.ResponseWriter, rig.Call) {
	return func(w http.ResponseWriter, call rig.Call) {
		if _, data, ok := l.read(w, call); ok {
			rig.Reply(w, eventType, data)
		}
	}
}

// sink is the last function of a workflow.
func (l *ledger) sink(w http.ResponseWriter, call rig.Call) {
	if number, _, ok := l.read(w, call); ok {
		l.arrive(number)
	}
}

func (l *ledger) arrive(number int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.arrivals[number]++
}

func (l *ledger) counts() (accepted, arrived int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.accepted), len(l.arrivals)
}

// offer posts a workflow's first event once, and reports whether it was accepted.
// The only refusal that a fault may cause is a 503 with Retry-After.
func (l *ledger) offer(n *rig.Node, eventType string, number int) bool {
	id := strconv.Itoa(number)
	header := rig.Event(eventType, "id="+id, "workflowid="+id)
	answer, err := rig.Try(http.MethodPost, n.Ingress(), header, bytes.NewReader(l.payload(number)))
	switch {
	case err != nil:
	case answer.Status == http.StatusAccepted:
		l.mu.Lock()
		defer l.mu.Unlock()
		l.accepted[number] = true
		return true
	case answer.Status == http.StatusServiceUnavailable && answer.Header.Get("Retry-After") != "":
		l.refusals.Add(1)
	default:
		l.t.Errorf("node %s answered %d %s with the headers %v", n.Name, answer.Status, answer.Body, answer.Header)
	}
	return false
}

// send offers an event until it is accepted.
func (l *ledger) send(n *rig.Node, eventType string, number int) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if !l.offer(n, eventType, number) {
			return fmt.Errorf("node %s does not accept workflow %d", n.Name, number)
		}
		return nil
	})
}

// fill offers events, numbered from first, until a 503, and returns how many were accepted.
func (l *ledger) fill(n *rig.Node, eventType string, first int) int {
	l.t.Helper()
	const most = 5000
	for count, before := 0, l.refusals.Load(); count < most; count++ {
		// A refusal that comes in mid-upload may show as a broken connection.
		for tries := 0; !l.offer(n, eventType, first+count); tries++ {
			if l.refusals.Load() > before {
				return count
			} else if tries == 100 {
				l.t.Fatalf("node %s does not answer", n.Name)
			}
		}
	}
	l.t.Fatalf("node %s is not full after %d events", n.Name, most)
	return 0
}

// load starts up to total workflows from several senders, each retrying until it
// gets a 202, with at most window workflows unfinished. stop waits for the senders.
func (l *ledger) load(eventType string, total, window int, nodes ...*rig.Node) (stop func()) {
	const senders = 8
	ctx, cancel := context.WithCancel(l.t.Context())
	var (
		sending sync.WaitGroup
		next    atomic.Int64
	)
	for range senders {
		sending.Go(func() {
			for number := int(next.Add(1)) - 1; number < total; number = int(next.Add(1)) - 1 {
				for tries := 0; ; tries++ {
					if ctx.Err() != nil {
						return
					}
					if _, arrived := l.counts(); number-arrived < window && l.offer(nodes[(number/2+tries)%len(nodes)], eventType, number) {
						break
					}
					let(20 * time.Millisecond)
				}
			}
		})
	}
	stop = func() {
		cancel()
		sending.Wait()
	}
	l.t.Cleanup(stop)
	return stop
}

// writeOff stops expecting what has been accepted so far.
func (l *ledger) writeOff() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.accepted)
}

// awaitMore waits until count more workflows have arrived.
func (l *ledger) awaitMore(count int) {
	l.t.Helper()
	_, before := l.counts()
	l.awaitArrived(before + count)
}

func (l *ledger) awaitArrived(count int) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if accepted, arrived := l.counts(); arrived < count {
			return fmt.Errorf("%d workflows have arrived, want %d; of %d accepted, these have not: %v", arrived, count, accepted, l.missing())
		}
		return nil
	})
}

func (l *ledger) awaitRefusals(count int64) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if refusals := l.refusals.Load(); refusals < count {
			return fmt.Errorf("the senders have had %d refusals, want %d", refusals, count)
		}
		return nil
	})
}

// missing returns some of the workflows that were accepted and have not arrived.
func (l *ledger) missing() []int {
	l.mu.Lock()
	defer l.mu.Unlock()
	var numbers []int
	for number := range l.accepted {
		if l.arrivals[number] == 0 && len(numbers) < 20 {
			numbers = append(numbers, number)
		}
	}
	return numbers
}

// awaitAll waits until every accepted workflow has arrived.
func (l *ledger) awaitAll() {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if missing := l.missing(); len(missing) > 0 {
			return fmt.Errorf("accepted workflows have not arrived: %v", missing)
		}
		return nil
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	repeats := 0
	for _, times := range l.arrivals {
		repeats += times - 1
	}
	if len(l.accepted) == 0 {
		l.t.Fatal("nothing was accepted")
	}
	l.t.Logf("%d workflows accepted and arrived, with %d repeats and %d refusals", len(l.accepted), repeats, l.refusals.Load())
}

// gate holds a function's calls until it is opened.
type gate struct {
	opened chan struct{}
	open   func()
}

func newGate() *gate {
	opened := make(chan struct{})
	return &gate{opened, sync.OnceFunc(func() { close(opened) })}
}

func (g *gate) before(handle func(http.ResponseWriter, rig.Call)) func(http.ResponseWriter, rig.Call) {
	return func(w http.ResponseWriter, call rig.Call) {
		select {
		case <-g.opened:
			handle(w, call)
		case <-call.Ended:
			panic(http.ErrAbortHandler)
		}
	}
}

// awaitWorkflows waits until a function has been called for each number from first up to end.
func awaitWorkflows(t *testing.T, function *rig.Subscriber, first, end int) {
	t.Helper()
	for number := first; number < end; number++ {
		testenv.Eventually(t, func() error {
			for _, call := range function.Calls() {
				if call.Attribute("workflowid") == strconv.Itoa(number) {
					return nil
				}
			}
			return fmt.Errorf("the function has not been called for workflow %d", number)
		})
	}
}
