package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/routes"
)

// With its texts clipped, a full page fits in a peer's answer even if JSON escapes every byte.
const (
	maxPage    = 200
	maxField   = 256
	maxReason  = 800
	maxReasons = 8
	// maxScanned bounds one node's search for a page of a few dead letters among many.
	maxScanned = 10_000
	maxIDs     = 1000
)

type listRequest struct {
	After string `json:"after,omitempty"`
	Limit int    `json:"limit"`
	// The rest select dead letters. Concerning is a workflow's or an event's id.
	IDs        []string `json:"ids,omitempty"`
	Trigger    string   `json:"trigger,omitempty"`
	Concerning string   `json:"concerning,omitempty"`
}

func (r listRequest) size() int { return min(max(r.Limit, 1), maxPage) }

// part is one node's share of a page. It is whole up to Next, or to the end if that is empty.
type part[Item any] struct {
	Items []Item `json:"items"`
	Next  string `json:"next,omitempty"`
}

// merge makes one page of the nodes' parts. Copies of an id stay on one page.
func merge[Item any](parts []part[Item], limit int, idOf func(Item) string) (items []Item, next string) {
	items = []Item{}
	endBy := func(id string) {
		if id != "" && (next == "" || id < next) {
			next = id
		}
	}
	for _, p := range parts {
		items = append(items, p.Items...)
		endBy(p.Next)
	}
	slices.SortStableFunc(items, func(a, b Item) int { return strings.Compare(idOf(a), idOf(b)) })
	if len(items) > limit {
		endBy(idOf(items[limit-1]))
	}
	return slices.DeleteFunc(items, func(item Item) bool { return next != "" && idOf(item) > next }), next
}

func (s *Server) readPaging(r *http.Request) (request listRequest, hosts []string, err error) {
	query := r.URL.Query()
	request.After = query.Get("after")
	if request.Limit, err = strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(maxPage))); err != nil || request.Limit < 1 {
		return request, nil, refuse(http.StatusBadRequest, "limit: want a whole number above zero")
	}
	if len(request.After) > maxField {
		return request, nil, refuse(http.StatusBadRequest, "after: want the next of an earlier page")
	}
	return request, slices.DeleteFunc(s.hosts(), func(host string) bool { return slices.Contains(query["skip"], host) }), nil
}

func (s *Server) serveStates(r *http.Request) (any, error) {
	request, hosts, err := s.readPaging(r)
	if err != nil {
		return nil, err
	}
	parts, unreachable := gather(r.Context(), s, hosts, opStates, patience, request)
	states, next := merge(parts, request.size(), func(s adminapi.State) string { return s.ID })
	return adminapi.States{States: states, Paging: adminapi.Paging{Next: next, Unreachable: unreachable}}, nil
}

func (s *Server) ownStates(ctx context.Context, _ string, request listRequest) (own part[adminapi.State], err error) {
	states, err := s.config.Node.States(ctx, request.After, request.size())
	for _, state := range states {
		if more := len(state.WaitingFor) - maxReasons; more > 0 {
			state.WaitingFor = append(state.WaitingFor[:maxReasons], fmt.Sprintf("and %d more", more))
		}
		own.Items = append(own.Items, adminapi.State{Node: s.config.Name, State: state})
	}
	if len(states) == request.size() {
		own.Next = states[len(states)-1].ID
	}
	return own, err
}

func (s *Server) serveDeadLetters(r *http.Request) (any, error) {
	request, hosts, err := s.readPaging(r)
	if err != nil {
		return nil, err
	}
	query := r.URL.Query()
	which, err := s.resolve(adminapi.Selection{IDs: query["id"], Trigger: query.Get("trigger")})
	if err != nil {
		return nil, err
	}
	request.IDs, request.Trigger = which.IDs, which.Trigger
	return s.deadLetters(r.Context(), hosts, request), nil
}

func (s *Server) deadLetters(ctx context.Context, hosts []string, request listRequest) adminapi.DeadLetters {
	parts, unreachable := gather(ctx, s, hosts, opDeadLetters, patience, request)
	letters, next := merge(parts, request.size(), func(d adminapi.DeadLetter) string { return d.ID })
	return adminapi.DeadLetters{DeadLetters: letters, Paging: adminapi.Paging{Next: next, Unreachable: unreachable}}
}

// resolve checks a selection, and gives its Trigger in full.
func (s *Server) resolve(which adminapi.Selection) (adminapi.Selection, error) {
	if len(which.IDs) > maxIDs {
		return which, refuse(http.StatusBadRequest, "more than %d ids; give fewer at a time, or select by Trigger", maxIDs)
	}
	which.IDs = slices.Compact(slices.Sorted(slices.Values(which.IDs)))
	if which.Trigger == "" {
		return which, nil
	}
	if !strings.Contains(which.Trigger, "/") {
		which.Trigger = "default/" + which.Trigger
	}
	document := s.config.Node.Routes()
	if document == nil || !slices.ContainsFunc(document.Triggers, func(t routes.Trigger) bool { return t.ID() == which.Trigger }) {
		return which, refuse(http.StatusBadRequest, "there is no Trigger %q; outside the default namespace, write NAMESPACE/NAME", which.Trigger)
	}
	return which, nil
}

func (s *Server) ownDeadLetters(ctx context.Context, _ string, request listRequest) (own part[adminapi.DeadLetter], err error) {
	own.Next = request.After
	for scanned := 0; scanned < maxScanned; scanned += maxPage {
		letters, err := s.config.Node.DeadLetters(ctx, own.Next, maxPage)
		if err != nil {
			return own, err
		}
		for _, letter := range letters {
			own.Next = letter.ID
			if request.Trigger != "" && letter.Trigger != request.Trigger ||
				len(request.IDs) > 0 && !slices.Contains(request.IDs, letter.ID) ||
				request.Concerning != "" && letter.Workflow != request.Concerning && letter.Event != request.Concerning {
				continue
			}
			letter.Event, letter.Type = redact.Clip(letter.Event, maxField), redact.Clip(letter.Type, maxField)
			letter.Source = redact.Clip(redact.Secrets(letter.Source), maxField)
			letter.Reason = redact.Clip(redact.Secrets(letter.Reason), maxReason)
			if own.Items = append(own.Items, adminapi.DeadLetter{Node: s.config.Name, DeadLetter: letter}); len(own.Items) == request.size() {
				return own, nil
			}
		}
		if len(letters) < maxPage {
			own.Next = ""
			break
		}
	}
	return own, nil
}
