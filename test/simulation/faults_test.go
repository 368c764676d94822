package simulation

import (
	"slices"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
)

type faultKind struct {
	name string
	// act starts the fault, and returns when it is over.
	act func(*run, *fault)
	// restarts is set if the fault ends a node's process.
	restarts bool
}

// fault is one planned fault. Each kind uses the fields that it needs.
type fault struct {
	faultKind
	node, other string
	at, lasts   time.Duration
	// choice picks among the kind's variants.
	choice int
	// lags is how long a manifest change takes to reach each node.
	lags []time.Duration
	// idleRoot is the root of the names that this round does not update.
	idleRoot string
}

var faultKinds = []faultKind{
	{"kill", (*run).kill, true},
	{"graceful restart", (*run).restart, true},
	{"node and store lost", (*run).loseNode, true},
	{"store emptied", (*run).emptyStore, false},
	{"store outage", (*run).storeOutage, false},
	{"full disk", (*run).fillDisk, false},
	{"failing commits", func(r *run, f *fault) { setFor(&r.hosts[f.node].commitFault, f.lasts) }, false},
	{"slow commits", func(r *run, f *fault) { setFor(&r.hosts[f.node].slowCommits, f.lasts) }, false},
	{"node cut off", onAllLinks(memnet.Condition{Cut: true}), false},
	{"pair cut", onOneLink(memnet.Condition{Cut: true}), false},
	{"node silent", onAllLinks(memnet.Condition{Stalled: true}), false},
	{"pair silent", onOneLink(memnet.Condition{Stalled: true}), false},
	{"delay", onAllLinks(memnet.Condition{Delay: 400 * time.Millisecond}), false},
	{"slow link", onAllLinks(memnet.Condition{Delay: linkDelay, Rate: 20_000}), false},
	{"flipped bit", (*run).flipBit, false},
	{"subscriber moved", (*run).moveSubscriber, false},
	{"policy changed", (*run).changePolicy, false},
	{"Trigger paused", (*run).pauseTrigger, false},
	{"Trigger added and deleted", (*run).addAndDeleteTrigger, false},
	{"home moved", (*run).moveHome, false},
}

const linkDelay = 3 * time.Millisecond

func (r *run) strike(f *fault) {
	time.Sleep(f.at)
	r.counts.add(faultCount(f.name), 1)
	r.noteFault("%s: node %s (other %s), for %v", f.name, f.node, f.other, f.lasts.Round(time.Millisecond))
	f.act(r, f)
}

func (r *run) kill(f *fault) {
	h := r.hosts[f.node]
	defer h.lock()()
	h.kill()
	if len(h.store.Contents().Lanes) > 0 {
		r.counts.add(killedWithWork, 1)
	}
	time.Sleep(f.lasts)
	h.start()
}

func (r *run) restart(f *fault) {
	h := r.hosts[f.node]
	defer h.lock()()
	// The shorter time cuts calls short.
	h.shutDown([]time.Duration{25 * time.Second, 50 * time.Millisecond}[f.choice%2])
	time.Sleep(f.lasts)
	h.start()
}

func (r *run) loseNode(f *fault) {
	h := r.hosts[f.node]
	defer h.lock()()
	h.crash()
	r.loseStore(h, false)
	h.node.Close()
	time.Sleep(f.lasts)
	h.start()
}

// emptyStore is a Redis that goes away under a running node, and comes back empty.
func (r *run) emptyStore(f *fault) {
	h := r.hosts[f.node]
	defer h.lock()()
	h.store.SetDown(true)
	r.loseStore(h, true)
	time.Sleep(f.lasts)
	h.store.SetDown(false)
}

func (r *run) storeOutage(f *fault) {
	store := r.hosts[f.node].store
	store.SetDown(true)
	time.Sleep(f.lasts)
	store.SetDown(false)
}

func (r *run) fillDisk(f *fault) {
	store := r.hosts[f.node].store
	store.SetCapacity(store.Used() + 1 + int64(f.choice%(2<<10)))
	time.Sleep(f.lasts)
	store.SetCapacity(0)
}

func (r *run) flipBit(f *fault) {
	count, flipsAt := 1+f.choice%1000, map[string]int{}
	for _, other := range othersThan(f.node) {
		flipsAt[other] = r.network.Bytes(f.node, other) + count
		r.network.FlipBitAfter(f.node, other, count)
	}
	time.Sleep(f.lasts)
	for other, at := range flipsAt {
		if r.network.Bytes(f.node, other) >= at {
			r.counts.add(bitsFlipped, 1)
		}
	}
}

func othersThan(node string) []string {
	return slices.DeleteFunc(slices.Clone(nodeNames), func(name string) bool { return name == node })
}

func setFor(flag *atomic.Bool, lasts time.Duration) {
	flag.Store(true)
	time.Sleep(lasts)
	flag.Store(false)
}

func onOneLink(condition memnet.Condition) func(*run, *fault) {
	return func(r *run, f *fault) {
		other := f.other
		if r.plan.layout.bars(f.node, other) {
			other = nextOnRing(f.node)
			r.noteFault("node %s has no way to %s, so the fault is on its link to %s", f.node, f.other, other)
		}
		r.spoilLinks(f, []string{other}, condition)
	}
}

// onAllLinks spares the node's senders and subscribers, which are on its side of the fault.
func onAllLinks(condition memnet.Condition) func(*run, *fault) {
	return func(r *run, f *fault) { r.spoilLinks(f, othersThan(f.node), condition) }
}

func (r *run) spoilLinks(f *fault, others []string, condition memnet.Condition) {
	for _, other := range others {
		r.setPair(f.node, other, condition)
	}
	time.Sleep(f.lasts)
	for _, other := range others {
		r.mendPair(f.node, other)
	}
}

func (r *run) mendPair(a, b string) { r.setPair(a, b, memnet.Condition{Delay: linkDelay}) }

// setPair keeps a fault, or its end, from opening a way between nodes that have none.
func (r *run) setPair(a, b string, condition memnet.Condition) {
	if r.plan.layout.bars(a, b) {
		condition = r.plan.layout.barrier
	}
	r.network.Set(a, b, condition)
}
