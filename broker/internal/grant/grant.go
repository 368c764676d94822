// Package grant signs and verifies the URLs by which functions read states.
package grant

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// A reference's path is Prefix, then States or Groups, then an id.
const (
	Prefix = "/_api/v1/"
	States = "states/"
	Groups = "groups/"
)

const (
	claim         = "grant"
	secretSetting = "secret"
	// minLife is the least time for which a reference is good.
	minLife = time.Hour
)

// Grant is what a reference opens. It describes its states in full, so that a
// read works even when the node's store has lost every trace of them.
type Grant struct {
	Namespace string `json:"ns"`
	// Node issued it, for the call to Trigger that has the id Call.
	Node    string `json:"node"`
	Trigger string `json:"trigger"`
	Call    string `json:"call,omitempty"`
	Parts   []Part `json:"parts,omitempty"`
	// Steps are the names of the Triggers that a runtime may run in this call, and
	// States the named states that were looked up for them.
	Steps  []string `json:"steps,omitempty"`
	States []string `json:"states,omitempty"`
	// Workflow and Event say what the call was about, and Started is when its
	// handoff began, in Unix microseconds, on a first attempt.
	Workflow string `json:"workflow,omitempty"`
	Event    string `json:"event,omitempty"`
	Started  int64  `json:"started,omitempty"`
}

// Part is a state under the name that it has in a grouped read.
type Part struct {
	Name string `json:"name,omitempty"`
	// Later marks a named state that only later steps of the group need.
	Later bool `json:"later,omitempty"`
	record.Ref
}

// Signer is safe for concurrent use.
type Signer struct {
	publicURL string
	ledger    *ledger.Ledger
	shared    bool
	own       string
	keys      atomic.Pointer[state.Signer]
}

// NewSigner signs with the first of the secrets, and verifies with all. With none
// it has to Recover a secret of its own first.
func NewSigner(publicURL string, secrets []string, l *ledger.Ledger) *Signer {
	s := &Signer{publicURL: publicURL, ledger: l, shared: len(secrets) > 0, own: rand.Text() + rand.Text()}
	if s.shared {
		s.keys.Store(state.NewSigner(secrets[0], secrets[1:]...))
	}
	return s
}

// Recover reads the node's own secret from the store, or else puts it there.
func (s *Signer) Recover(ctx context.Context) error {
	if s.shared {
		return nil
	}
	stored, found, err := s.ledger.Queue.Get(ctx, record.Settings, secretSetting)
	// A damaged secret is replaced, as a part of it could be guessed.
	if _, damaged := queue.Damaged(stored); found && !damaged {
		s.own = string(stored)
	} else if err == nil {
		tx := ledger.Tx{AllowWhenFull: true}
		tx.Put(record.Settings, secretSetting, []byte(s.own))
		err = s.ledger.Commit(&tx)
	}
	if err == nil {
		s.keys.Store(state.NewSigner(s.own))
	}
	return err
}

// URL returns the reference for a grant, good for one attempt at a Trigger and its grace time.
func (s *Signer) URL(resource string, g Grant, r *routing.Route) string {
	claims := url.Values{claim: {base64.RawURLEncoding.EncodeToString(record.JSON(g))}}
	expires := time.Now().Add(max(cmp.Or(r.Delivery.Timeout, minLife)+r.Options.Grace, minLife) + time.Second)
	return s.publicURL + Prefix + resource + "?" + s.keys.Load().Sign(resource, claims, expires)
}

// Verify returns the grant of a reference. It does so also with state.ErrExpired.
func (s *Signer) Verify(resource, rawQuery string) (g Grant, _ error) {
	keys := s.keys.Load()
	if keys == nil {
		return g, s.ledger.Health().Err
	}
	claims, err := keys.Verify(resource, rawQuery, time.Now())
	if errors.Is(err, state.ErrBadSignature) {
		return g, err
	}
	encoded, decodeErr := base64.RawURLEncoding.DecodeString(claims.Get(claim))
	if decodeErr != nil || json.Unmarshal(encoded, &g) != nil || strings.HasPrefix(resource, States) && len(g.Parts) != 1 {
		return Grant{}, state.ErrBadSignature
	}
	return g, err
}

// OfDataref is Verify for a dataref. One that no node of ours signed is someone else's,
// and gives state.ErrBadSignature. Its host is never looked at, let alone contacted.
func (s *Signer) OfDataref(dataref string) (Grant, error) {
	_, rest, found := strings.Cut(dataref, Prefix+States)
	if !found {
		return Grant{}, state.ErrBadSignature
	}
	id, rawQuery, _ := strings.Cut(rest, "?")
	return s.Verify(States+id, rawQuery)
}
