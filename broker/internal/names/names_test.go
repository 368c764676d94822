package names

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func service(n *parttest.Node) *Service {
	s := &Service{
		Placer: n.Placer,
		Self:   n.Name, Peers: n.Peers, Router: n.Router, Ledger: n.Ledger, Payloads: n.Payloads, Transfers: n.Transfers,
		Report: n.Report, Background: n.Background,
	}
	OpLatest.Serve(n.Ops, s.AnswerLatest)
	OpPublish.Serve(n.Ops, s.Apply)
	return s
}

func publish(t *testing.T, s *Service, n *parttest.Node, id, parent string) (record.Ref, error) {
	ref, unpin := n.Write([]byte(id))
	defer unpin()
	return ref, s.Publish(t.Context(), "ns/b", "b", []Update{{ID: id, Name: "s", Parent: parent, Version: &ref}}, false)
}

func wantLatest(t *testing.T, s *Service, want record.Ref) {
	t.Helper()
	var pinned group.Cleanups
	defer pinned.Run()
	if got, err := s.Bring(t.Context(), s.Router.Table().Broker("ns/b"), "s", peering.Normal, &pinned); got == nil || got.ID != want.ID {
		t.Fatalf("got %+v and %v, want %+v", got, err, want)
	}
}

func TestAnUpdateAppliesOnceAndOnlyOnTheLatestVersion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		writer, home := service(a), service(b)
		first, err := publish(t, writer, a, "1", NoParent)
		parttest.Must(t, err)
		second, err := publish(t, writer, a, "2", first.Key())
		parttest.Must(t, err)
		_, repeatErr := publish(t, writer, a, "1", NoParent)
		if _, err := publish(t, writer, a, "3", first.Key()); repeatErr != nil || !errors.As(err, new(*ConflictError)) {
			t.Errorf("a repeat got %v, and an outdated parent %v", repeatErr, err)
		}
		wantLatest(t, home, second)
	})
}

func TestAReaderKeepsAVersionUntilItHasTheNextWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		reader, home := service(a), service(b)
		first, _ := publish(t, home, b, "1", "")
		wantLatest(t, reader, first)
		time.Sleep(time.Second)
		second, _ := publish(t, home, b, "2", "")

		// The home answers with the new version, and dies before it sends a byte.
		OpLatest.Serve(b.Ops, func(ctx context.Context, from, row string) (*record.Ref, error) {
			b.Down.Store(true)
			return home.AnswerLatest(ctx, from, row)
		})
		if _, err := reader.Bring(t.Context(), a.Router.Table().Broker("ns/b"), "s", peering.Normal, new(group.Cleanups)); !errors.Is(err, peering.ErrUnreachable) {
			t.Fatalf("the read got %v", err)
		}
		time.Sleep(time.Second)
		wantLatest(t, reader, first)

		OpLatest.Serve(b.Ops, home.AnswerLatest)
		b.Down.Store(false)
		wantLatest(t, reader, second)
		if a.Has(first) || !a.Has(second) {
			t.Error("the reader does not have just the new version")
		}
	})
}

func TestWhichAnswerSupersedesTheKeptVersion(t *testing.T) {
	v1, v2, v3 := &record.Ref{ID: "1", Serial: 1}, &record.Ref{ID: "2", Serial: 2}, &record.Ref{ID: "3", Serial: 3}
	unnumbered := &record.Ref{ID: "4"}
	for name, c := range map[string]struct {
		answer, kept, whenAsked *record.Ref
		want                    bool
	}{
		"the first":                       {v1, nil, nil, true},
		"the same":                        {v1, v1, v1, false},
		"the next":                        {v2, v1, v1, true},
		"a deletion":                      {nil, v1, v1, true},
		"from the first release":          {unnumbered, v1, v1, true},
		"overtaken by a newer answer":     {v2, v3, v1, false},
		"overtaken by an older answer":    {v3, v2, v1, true},
		"overtaken by a deletion":         {v2, nil, v1, false},
		"a deletion that is overtaken":    {nil, v2, v1, false},
		"overtaken, and with no serial":   {unnumbered, v2, v1, false},
		"a home that has lost its serial": {v1, v3, v3, true},
	} {
		if got := supersedes(c.answer, c.kept, c.whenAsked); got != c.want {
			t.Errorf("%s: %t", name, got)
		}
	}
}

func TestAVersionThatARemovedHomePassesOnReplacesAnAdoptedCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		heir, home := service(a), service(b)
		first, _ := publish(t, home, b, "1", "")
		wantLatest(t, heir, first)
		second, _ := publish(t, home, b, "2", "")
		time.Sleep(time.Hour)

		next := *a.Router.Table().Document
		next.Topology.Nodes = next.Topology.Nodes[:1]
		next.Brokers = []routes.Broker{{Namespace: "ns", Name: "b", Homes: map[string]string{"s": "a"}}}
		parttest.Must(t, errors.Join(a.Router.Apply(&next), heir.Move(t.Context())))
		wantLatest(t, heir, first)
		parttest.Must(t, errors.Join(b.Router.Apply(&next), home.Move(t.Context())))
		if wantLatest(t, heir, second); a.Has(first) || b.Has(second) {
			t.Error("a version is left behind")
		}
	})
}

func TestAVersionFromUnderAnotherNodeNameIsFreedByTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, b := parttest.Start(t)
		old, unpin := b.Write([]byte("old"))
		old.Node = "local"
		var tx ledger.Tx
		(&Service{Self: "local", Router: b.Router}).replace(&tx, "ns/b/s", nil, &record.Name{Ref: old})
		parttest.Must(t, b.Ledger.Commit(&tx))
		unpin()
		if _, err := publish(t, service(b), b, "1", old.Key()); err != nil || b.Has(old) {
			t.Errorf("the old version stays: %v", err)
		}
	})
}
