// Package bench measures real nodes over emulated links: a chain of steps under
// each placement policy, fusion, and prefetch.
package bench

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/placement"
)

// Report is what a run measured.
type Report struct {
	Store      string  `json:"store"`
	System     string  `json:"system"`
	CPUs       int     `json:"cpus"`
	SLOSeconds float64 `json:"sloSeconds"`
	Seconds    float64 `json:"seconds"`

	Chain    []ChainCase    `json:"chain,omitempty"`
	Parallel []ChainCase    `json:"parallel,omitempty"`
	Fusion   []FusionCase   `json:"fusion,omitempty"`
	Prefetch []PrefetchCase `json:"prefetch,omitempty"`
	Targets  []Target       `json:"targets"`
	// Disturbed names the chain's cases that the machine held back, not their links.
	Disturbed []string `json:"disturbed,omitempty"`
}

// runner holds what the cases of one run share.
type runner struct {
	Plan
	network network
	// noise is the data of every payload. It does not compress.
	noise []byte
}

// job runs one case, on nodes and links of its own.
type job struct {
	name string
	// bytes is how much it moves, as a guide to how long it takes.
	bytes int64
	// alone is set for a case that has a target, or that the processor bounds.
	alone bool
	run   func(context.Context) error
}

// Progress is told as each case starts and ends, by one goroutine at a time.
type Progress func(done, total int, running []string)

// Run runs a plan that has passed Check.
func Run(ctx context.Context, plan Plan, progress Progress) (report *Report, err error) {
	r := &runner{Plan: plan, noise: make([]byte, max(slices.Max(plan.Sizes), plan.ParallelSize, plan.StateSize, warmUpSize))}
	_, _ = rand.Read(r.noise) // It never fails.
	if r.network, err = newNetwork(testbed()); err != nil {
		return nil, err
	}
	report = &Report{Store: plan.Store, System: runtime.GOOS + "/" + runtime.GOARCH, CPUs: runtime.GOMAXPROCS(0), SLOSeconds: plan.SLO.Seconds()}
	started := time.Now()
	if err := runJobs(ctx, r.jobs(report), plan.SideBySide, progress); err != nil {
		return nil, err
	}
	report.Seconds, report.Targets, report.Disturbed = time.Since(started).Seconds(), report.judge(), disturbed(report.Chain)
	return report, nil
}

// jobs lists the cases in the report, and returns the jobs that fill them in.
func (r *runner) jobs(report *Report) (jobs []job) {
	if slices.Contains(r.Suites, ChainSuite) {
		for _, size := range r.Sizes {
			report.Chain = append(report.Chain, r.underEachPolicy(size, 1)...)
		}
	}
	if slices.Contains(r.Suites, ParallelSuite) {
		for _, count := range r.Parallel {
			report.Parallel = append(report.Parallel, r.underEachPolicy(r.ParallelSize, count)...)
		}
	}
	for _, cases := range [][]ChainCase{report.Chain, report.Parallel} {
		for i, c := range cases {
			jobs = append(jobs, job{
				name: c.name(), bytes: c.Bytes * int64(c.Workflows), alone: c.Policy == placement.Successor,
				run: func(ctx context.Context) error { return r.runChain(ctx, &cases[i]) },
			})
		}
	}
	if slices.Contains(r.Suites, FusionSuite) {
		report.Fusion = make([]FusionCase, deepestFusion)
	}
	for i := range report.Fusion {
		report.Fusion[i] = FusionCase{Depth: i + 1, Bytes: r.StateSize}
		jobs = append(jobs, job{name: fmt.Sprint("fusion at depth ", i+1), alone: true, run: func(ctx context.Context) error {
			return r.runFusion(ctx, &report.Fusion[i])
		}})
	}
	if slices.Contains(r.Suites, PrefetchSuite) {
		report.Prefetch = r.prefetchCases()
	}
	for i := range report.Prefetch {
		jobs = append(jobs, job{name: "prefetch", alone: true, run: func(ctx context.Context) error {
			return r.runPrefetch(ctx, &report.Prefetch[i])
		}})
	}
	return jobs
}

func (r *runner) underEachPolicy(size int64, workflows int) (cases []ChainCase) {
	for _, policy := range r.Policies {
		cases = append(cases, ChainCase{Policy: policy, Bytes: size, Workflows: workflows})
	}
	return cases
}

// runJobs runs first those that must be alone, and then the rest side by side,
// the longest first.
func runJobs(ctx context.Context, jobs []job, sideBySide int, progress Progress) error {
	var (
		mu      sync.Mutex
		done    int
		running []string
	)
	tell := func(change func()) {
		mu.Lock()
		defer mu.Unlock()
		if change(); progress != nil {
			progress(done, len(jobs), running)
		}
	}
	run := func(ctx context.Context, j job) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		tell(func() { running = append(running, j.name) })
		if err := j.run(ctx); err != nil {
			return fmt.Errorf("%s: %w", j.name, err)
		}
		tell(func() {
			i := slices.Index(running, j.name)
			running, done = slices.Delete(running, i, i+1), done+1
		})
		return nil
	}

	var shared []job
	for _, j := range jobs {
		if !j.alone {
			shared = append(shared, j)
		} else if err := run(ctx, j); err != nil {
			return err
		}
	}
	slices.SortStableFunc(shared, func(a, b job) int { return cmp.Compare(b.bytes, a.bytes) })
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(sideBySide)
	for _, j := range shared {
		group.Go(func() error { return run(ctx, j) })
	}
	return group.Wait()
}

func (r *runner) startLab(ctx context.Context, nodes []string, adjust func(*node.Settings)) (*lab.Lab, error) {
	return lab.Start(ctx, lab.Config{Nodes: nodes, Redis: r.Store == RedisStore, Adjust: adjust})
}

func (r *runner) payload(size int64) io.Reader { return bytes.NewReader(r.noise[:size]) }

const payloadType = "application/octet-stream"

func event(eventType, workflow string, data io.Reader) send.Request {
	return send.Request{Type: eventType, Source: "/bench", Workflow: workflow, ContentType: payloadType, Stdin: data}
}

// readWhole reads to the end. The SDK checks the digest on the way.
func readWhole(data io.Reader, size int64) error {
	read, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, data, make([]byte, 256<<10))
	if err == nil && read != size {
		err = sdk.Permanent(fmt.Errorf("read %d bytes of %d", read, size))
	}
	return err
}

// awaitCalls waits until a number of deliveries are over, and their reads noted.
// The limit is only for a case that hangs: it allows a tenth of the slowest link's rate.
func awaitCalls(ctx context.Context, l *lab.Lab, calls, reads int, bytes int64) error {
	limit := 2*time.Minute + time.Duration(float64(bytes)*8/3e6)*time.Second
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the case did not end within %v", limit))
	defer cancel()
	if err := l.Notes.Await(ctx, calls, func(what activity.Note) bool { return what.Kind == activity.Finished }); err != nil {
		return err
	}
	return l.Notes.Await(ctx, reads, func(what activity.Note) bool { return what.Kind == activity.Read })
}
