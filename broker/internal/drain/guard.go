package drain

import (
	"context"
	"errors"
	"fmt"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
)

// ErrDraining refuses new work.
var ErrDraining = errors.New("the node is being drained")

// Enter admits new work, or returns ErrDraining. The node does not count as empty until done is called.
func (s *Service) Enter() (done func(), _ error) {
	// The count comes first, so that a drain sees either it or what the work stores.
	if s.entering.Add(1); s.draining.Load() {
		s.entering.Add(-1)
		return func() {}, ErrDraining
	}
	return func() { s.entering.Add(-1) }, nil
}

// Guard puts Enter before an operation by which peers give this node work.
func Guard[Request, Answer any](s *Service, serve func(context.Context, string, Request) (Answer, error)) func(context.Context, string, Request) (Answer, error) {
	return func(ctx context.Context, from string, request Request) (none Answer, _ error) {
		done, err := s.Enter()
		defer done()
		if err != nil {
			return none, err
		}
		return serve(ctx, from, request)
	}
}

// GuardStates has a draining node pass for full when a peer sends it a payload, so that the
// peer chooses another holder. A home still needs the versions of its names.
func GuardStates[Request, Answer any](
	s *Service, serve func(context.Context, string, Request, peering.Stream) (Answer, error),
) func(context.Context, string, Request, peering.Stream) (Answer, error) {
	return func(ctx context.Context, from string, request Request, stream peering.Stream) (none Answer, _ error) {
		if s.draining.Load() && len(s.homes()) == 0 {
			return none, fmt.Errorf("%w: %w", state.ErrFull, ErrDraining)
		}
		return serve(ctx, from, request, stream)
	}
}

// homes returns the families of names whose home this node is.
func (s *Service) homes() (families []string) {
	t := s.Router.Table()
	for i := 0; t != nil && i < len(t.Brokers); i++ {
		for name, home := range t.Brokers[i].Homes {
			if t.Resolve(home) == s.Self {
				families = append(families, t.Brokers[i].ID()+"/"+name)
			}
		}
	}
	return families
}
