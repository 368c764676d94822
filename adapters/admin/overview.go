package admin

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/history"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/usage"
)

const (
	maxRuns = 20
	// maxQueues bounds the Triggers whose backlog is shown; the longest come first.
	maxQueues = 100
	// recentFlights is longer than the time between two looks of the page.
	recentFlights = 3 * time.Second
)

// overview is all that the page shows, but for the map and one run's timeline.
type overview struct {
	Node  string       `json:"node"`
	Nodes []nodeReport `json:"nodes"`
	// Ingress is the URL of one Broker, for the page's hints.
	Ingress     string         `json:"ingress"`
	Steps       []step         `json:"steps"`
	Triggers    int            `json:"triggers"`
	Queues      []queueReport  `json:"queues"`
	Backlog     int            `json:"backlog"`
	DeadLetters int            `json:"deadLetters"`
	Runs        []adminapi.Run `json:"runs"`
	Flights     []flight       `json:"flights"`
}

type nodeReport struct {
	Name      string `json:"name"`
	Reachable bool   `json:"reachable"`
	Problem   string `json:"problem,omitempty"`
	Used      int64  `json:"used"`
	Limit     int64  `json:"limit"`
}

type queueReport struct {
	Trigger     string `json:"trigger"`
	Backlog     int    `json:"backlog"`
	DeadLetters int    `json:"deadLetters"`
}

type flight struct {
	Workflow string `json:"workflow"`
	Key      string `json:"key"`
	From     string `json:"from"`
	To       string `json:"to"`
	Size     int64  `json:"size"`
	// Seconds is how long it took, or has taken so far. It stands in for times, since clocks differ.
	Seconds float64 `json:"seconds"`
	Landed  bool    `json:"landed"`
	// Path has places in the network's points.
	Path []int `json:"path,omitempty"`
}

type status struct {
	Holdings usage.Holdings     `json:"holdings"`
	Problem  string             `json:"problem,omitempty"`
	Runtimes []string           `json:"runtimes,omitempty"`
	Recent   []history.Sighting `json:"recent,omitempty"`
	Flights  []flight           `json:"flights,omitempty"`
}

func (s *Server) ownStatus(ctx context.Context, _ string, _ struct{}) (status, error) {
	own := status{Runtimes: s.config.Node.Runtimes(), Recent: s.config.History.Recent(maxRuns)}
	var err error
	if err = s.config.Node.Ready(); err == nil {
		own.Holdings, err = s.config.Census.Take(ctx)
	}
	if err != nil {
		own.Problem = redact.Secrets(err.Error())
	}
	now := time.Now()
	for _, f := range s.config.History.Flights(now.Add(-recentFlights)) {
		own.Flights = append(own.Flights, flight{
			Workflow: f.Workflow, Key: f.Key, From: f.From, To: f.To, Size: f.Size,
			Seconds: cmp.Or(f.Ended, now).Sub(f.Began).Seconds(), Landed: !f.Ended.IsZero(),
		})
	}
	return own, nil
}

func (s *Server) ownTallies(_ context.Context, _ string, workflows []string) (map[string]history.Tally, error) {
	tallies := map[string]history.Tally{}
	found := s.config.History.Workflows(workflows[:min(len(workflows), maxRuns)], maxEntries)
	for workflow, entries := range found {
		if len(entries) > 0 {
			tallies[workflow] = history.Count(s.config.Name, entries, s.config.History.Since())
		}
	}
	return tallies, nil
}

func (s *Server) serveOverview(r *http.Request) (any, error) {
	// Other pages share the answer, so this one's leaving must not spoil it.
	return s.overview.get(func() overview { return s.survey(context.WithoutCancel(r.Context())) }), nil
}

func (s *Server) survey(ctx context.Context) overview {
	hosts := s.hosts()
	statuses, unreachable := gather(ctx, s, hosts, opStatus, pagePatience, struct{}{})
	problems := map[string]string{}
	for _, u := range unreachable {
		problems[u.Node] = u.Reason
	}
	view := overview{Node: s.config.Name}
	var (
		recent   []history.Sighting
		runtimes []string
		flights  []flight
	)
	for i, st := range statuses {
		view.Nodes = append(view.Nodes, nodeReport{
			Name: hosts[i], Reachable: problems[hosts[i]] == "", Problem: cmp.Or(problems[hosts[i]], st.Problem),
			Used: st.Holdings.Used, Limit: st.Holdings.Limit,
		})
		recent, runtimes, flights = append(recent, st.Recent...), append(runtimes, st.Runtimes...), append(flights, st.Flights...)
	}
	view.addQueues(statuses)
	view.Flights = s.route(flights)
	view.Runs = s.runs(ctx, without(hosts, unreachable), history.Newest(recent, maxRuns))
	view.Steps = []step{}
	if document := s.config.Node.Routes(); document != nil {
		view.Steps, view.Triggers = s.steps.of(document, runtimes), len(document.Triggers)
		if len(document.Brokers) > 0 {
			view.Ingress = s.config.URL + "/" + document.Brokers[0].ID()
		}
	}
	return view
}

func (view *overview) addQueues(statuses []status) {
	queues := map[string]queueReport{}
	add := func(trigger string, backlog, dead int) {
		q := queues[trigger]
		queues[trigger] = queueReport{trigger, q.Backlog + backlog, q.DeadLetters + dead}
		view.Backlog, view.DeadLetters = view.Backlog+backlog, view.DeadLetters+dead
	}
	for _, st := range statuses {
		for trigger, count := range st.Holdings.Backlog {
			add(trigger, count, 0)
		}
		for trigger, count := range st.Holdings.DeadLetters {
			add(trigger, 0, count)
		}
	}
	view.Queues = slices.AppendSeq([]queueReport{}, maps.Values(queues))
	slices.SortFunc(view.Queues, func(a, b queueReport) int {
		return cmp.Or(b.Backlog-a.Backlog, b.DeadLetters-a.DeadLetters, strings.Compare(a.Trigger, b.Trigger))
	})
	view.Queues = view.Queues[:min(len(view.Queues), maxQueues)]
}

// runs asks again, since a workflow that is recent on one node may not be on the others.
func (s *Server) runs(ctx context.Context, hosts []string, recent []history.Sighting) []adminapi.Run {
	runs := []adminapi.Run{}
	if len(recent) == 0 {
		return runs
	}
	var workflows []string
	for _, sighting := range recent {
		workflows = append(workflows, sighting.Workflow)
	}
	answers, _ := gather(ctx, s, hosts, opTallies, pagePatience, workflows)
	for _, workflow := range workflows {
		run := adminapi.Run{Workflow: workflow}
		for _, tallies := range answers {
			run.Add(tallies[workflow])
		}
		if run.Status = run.Tally.Status(); !run.Start.IsZero() {
			runs = append(runs, run)
		}
	}
	slices.SortStableFunc(runs, func(a, b adminapi.Run) int { return b.Start.Compare(a.Start) })
	return runs
}
