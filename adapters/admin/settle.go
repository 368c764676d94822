package admin

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"path"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/dataplane"
)

const (
	maxSelectionBytes = 1 << 20
	// settlePatience is for one batch, and settlers lets its commits share writes to the store.
	settlePatience = time.Minute
	settlers       = 32
)

// settleRequest asks a node to replay or drop the dead letters of IDs, or else its next batch.
type settleRequest struct {
	Drop    bool     `json:"drop,omitempty"`
	IDs     []string `json:"ids,omitempty"`
	Trigger string   `json:"trigger,omitempty"`
	After   string   `json:"after,omitempty"`
	// Before is when the node began, by its own clock. What fails again after
	// that stays, or replaying everything might never end.
	Before time.Time `json:"before,omitzero"`
}

type settleAnswer struct {
	IDs    []string  `json:"ids"`
	Next   string    `json:"next,omitempty"`
	Before time.Time `json:"before"`
	// Failure stands beside IDs, as some may have been settled before it.
	Failure string `json:"failure,omitempty"`
}

func (s *Server) readSelection(r *http.Request) (which adminapi.Selection, err error) {
	decoder := json.NewDecoder(io.LimitReader(r.Body, maxSelectionBytes))
	// A misspelt trigger beside all must not select everything.
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&which); err != nil {
		return which, refuse(http.StatusBadRequest, `want JSON with "ids", "trigger" or "all": %v`, err)
	}
	if byID, many := len(which.IDs) > 0, which.All || which.Trigger != ""; byID == many {
		return which, refuse(http.StatusBadRequest, "select dead letters either by id, or by Trigger or all")
	}
	return s.resolve(which)
}

func (s *Server) serveSettle(r *http.Request) (any, error) {
	which, err := s.readSelection(r)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	settled := adminapi.Settled{Missing: append([]string{}, which.IDs...)}
	settled.Unreachable = each(s.hosts(), func(_ int, host string) error {
		request := settleRequest{Drop: path.Base(r.URL.Path) == "drop", IDs: which.IDs, Trigger: which.Trigger}
		for {
			answer, err := ask(r.Context(), s, host, opSettle, settlePatience, request)
			if err != nil {
				return err
			}
			mu.Lock()
			settled.Count += len(answer.IDs)
			settled.Missing = slices.DeleteFunc(settled.Missing, func(id string) bool { return slices.Contains(answer.IDs, id) })
			mu.Unlock()
			if answer.Failure != "" {
				return errors.New(answer.Failure)
			}
			if request.After, request.Before = answer.Next, answer.Before; answer.Next == "" {
				return nil
			}
		}
	})
	return settled, nil
}

func (s *Server) settleOwn(ctx context.Context, _ string, request settleRequest) (settleAnswer, error) {
	answer, ids := settleAnswer{Before: request.Before}, request.IDs
	if answer.Before.IsZero() {
		answer.Before = time.Now()
	}
	if len(ids) == 0 {
		batch, err := s.ownDeadLetters(ctx, s.config.Name, listRequest{After: request.After, Limit: maxPage, Trigger: request.Trigger})
		if err != nil {
			return answer, err
		}
		for _, letter := range batch.Items {
			if letter.At.Before(answer.Before) {
				ids = append(ids, letter.ID)
			}
		}
		// Ids rise with time, so after a batch of only new ones no old one is left.
		if len(ids) > 0 || len(batch.Items) == 0 {
			answer.Next = batch.Next
		}
	}

	settle, limit := s.config.Node.Drop, settlers
	if !request.Drop {
		settle = s.config.Node.Replay
		if s.keepsOrder(request.Trigger) {
			limit = 1
		}
	}
	var (
		mu       sync.Mutex
		settling errgroup.Group
	)
	settling.SetLimit(limit)
	for _, id := range ids {
		settling.Go(func() error {
			err := settle(ctx, id)
			if errors.Is(err, dataplane.ErrNoDeadLetter) {
				return nil
			}
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				answer.IDs = append(answer.IDs, id)
			}
			return err
		})
	}
	if err := settling.Wait(); err != nil {
		answer.Failure = err.Error()
	}
	s.config.Census.Expire()
	return answer, nil
}

// keepsOrder reports whether a Trigger, or any if none is named, delivers in order.
func (s *Server) keepsOrder(trigger string) bool {
	if document := s.config.Node.Routes(); document != nil {
		for _, t := range document.Triggers {
			if t.Options.OrderBy != "" && (trigger == "" || trigger == t.ID()) {
				return true
			}
		}
	}
	return false
}
