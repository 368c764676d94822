package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/linkview"
)

const (
	// maxListedLinks keeps one node's list within a peer's answer.
	maxListedLinks = 1000
	// countPatience leaves the rest of patience for the way back.
	countPatience = 4 * time.Second
	// unknownRequest is how a node of the first release, which has no error codes, refuses opLinks.
	unknownRequest = "this release does not know the request"
)

type linksAnswer struct {
	Links []linkview.Link `json:"links"`
	// More counts the links that were left out.
	More int `json:"more,omitempty"`
}

func (s *Server) serveLinks(r *http.Request) (any, error) {
	hosts := s.hosts()
	answers, failed := gather(r.Context(), s, hosts, opLinks, patience, struct{}{})
	all := adminapi.Links{At: time.Now().UTC(), Links: []adminapi.Link{}, Unreachable: []adminapi.Unreachable{}}
	for i, answer := range answers {
		for _, link := range answer.Links {
			all.Links = append(all.Links, adminapi.Link{Node: hosts[i], Link: link})
		}
		if answer.More > 0 {
			all.Gaps = append(all.Gaps, fmt.Sprintf("node %s has %s, which its metrics show", hosts[i], adminapi.Plural(answer.More, "more link")))
		}
	}
	for _, failure := range failed {
		if strings.Contains(failure.Reason, unknownRequest) {
			all.Gaps = append(all.Gaps, "node "+failure.Node+" runs an older release, which cannot list its links")
		} else {
			all.Unreachable = append(all.Unreachable, failure)
		}
	}
	return all, nil
}

func (s *Server) ownLinks(ctx context.Context, _ string, _ struct{}) (linksAnswer, error) {
	ctx, cancel := context.WithTimeout(ctx, countPatience)
	defer cancel()
	return busiest(s.config.Links.Links(ctx), maxListedLinks), nil
}

// busiest keeps the links with the longest queues, if there are too many for all.
func busiest(links []linkview.Link, limit int) linksAnswer {
	if len(links) <= limit {
		return linksAnswer{Links: links}
	}
	slices.SortStableFunc(links, func(a, b linkview.Link) int { return cmp.Compare(b.Bytes(), a.Bytes()) })
	return linksAnswer{links[:limit], len(links) - limit}
}
