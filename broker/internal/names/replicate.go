package names

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// OpReplicate gives a node changes of a family to keep. With none, it only asks for the run of its store.
const OpReplicate rpc.Op[replication, replicationAnswer] = "name-replicate"

type replication struct {
	authority
	changes
}

type replicationAnswer struct {
	verdict
	Run string `json:"run"`
	// Missing is a state that the node lacks. If there is one, it has kept nothing.
	Missing string `json:"missing,omitempty"`
}

var (
	errNoSecondNode = errors.New("durability is replicated, and no second node is in reach")
	errLegacy       = errors.New("the nodes in reach run the first release, which keeps no replicas of named states")
)

// AnswerReplicate serves OpReplicate.
func (s *Service) AnswerReplicate(ctx context.Context, from string, r replication) (answer replicationAnswer, _ error) {
	var locked group.Cleanups
	defer locked.Run()
	answer.Run = s.Ledger.Health().RunID()
	f, v, err := s.judge(ctx, from, r.authority, &locked)
	if answer.verdict = v; err != nil || v.Superseded != 0 {
		return answer, err
	}
	if err = r.check(f); err == nil {
		err = s.merge(ctx, f, r.changes, false)
	}
	if id, missing := errors.AsType[errMissing](err); missing {
		answer.Missing, err = string(id), nil
	}
	return answer, err
}

// confirm returns once a second node has the latest versions of some rows.
func (s *Service) confirm(ctx context.Context, rows []string) error {
	var pinned group.Cleanups
	defer pinned.Run()
	byFamily := map[string]changes{}
	if err := s.lockVersions(ctx, rows, func(_ *ledger.Tx, row string, _ *record.Name, v *record.NameVersion) error {
		if v == nil || len(v.Unconfirmed) == 0 {
			return nil
		} else if v.Version != nil {
			pinned.Add(s.Payloads.Pin(v.Version.ID))
		}
		if byFamily[record.FamilyOf(row)].Versions == nil {
			byFamily[record.FamilyOf(row)] = changes{Versions: map[string]*record.NameVersion{}}
		}
		byFamily[record.FamilyOf(row)].Versions[row] = v
		return nil
	}); err != nil {
		return err
	}
	for key, c := range byFamily {
		if err := s.confirmIn(ctx, key, c); err != nil {
			// As text, since the remedy is to send again whatever the other node said.
			return fmt.Errorf("the update of %s has no replica: %s", key, err.Error())
		}
	}
	return nil
}

func (s *Service) confirmIn(ctx context.Context, key string, c changes) error {
	f, replicated := s.familyOf(key)
	t, err := s.term(ctx, key)
	if err != nil {
		return err
	} else if !replicated || !s.isInForce(t) {
		return errTermOver
	}
	// In a Topology of one node, a reply would wait for ever.
	if len(f.Table.Hosts) > 1 {
		err := s.sendToAny(ctx, f, t, c)
		if errors.Is(err, errLegacy) {
			s.Report.Warn(err, "a named state has no replica", "name", key)
			// The keeper is given it as soon as there is one in reach.
			_, err = s.editOwnTerm(ctx, authorityOf(f, t), func(t *record.NameTerm) { t.KeeperRun, t.Diverted = "", t.Diverted+1 })
		}
		if err != nil {
			return err
		}
	}
	return s.settle(ctx, f, t, c)
}

// sendToAny tries the keeper, and then the other nodes from the nearest.
func (s *Service) sendToAny(ctx context.Context, f family, t *record.NameTerm, c changes) error {
	a, failed := authorityOf(f, t), errNoSecondNode
	for _, host := range s.Hosts(t.Keeper) {
		legacy, err := s.isLegacy(ctx, host)
		if legacy && errors.Is(failed, errNoSecondNode) {
			failed = errLegacy
		}
		if legacy || err != nil {
			continue
		}
		if host != t.Keeper {
			// This comes first, so that the node is asked if this store loses the version.
			if _, err := s.editOwnTerm(ctx, a, func(t *record.NameTerm) {
				t.Keeper = cmp.Or(t.Keeper, host)
				divertTo(t, map[string]bool{host: true})
			}); err != nil {
				return err
			}
		}
		if _, failed = s.send(ctx, f, a, host, c); failed == nil || errors.Is(failed, errTermOver) {
			break
		}
	}
	return failed
}

// send gives a node some changes with their states, and returns the run of its store.
func (s *Service) send(ctx context.Context, f family, a authority, host string, c changes) (run string, _ error) {
	var all errgroup.Group
	all.SetLimit(16)
	var stateIDs []string
	for _, v := range c.Versions {
		if v.Version != nil {
			stateIDs = append(stateIDs, v.Version.ID)
			all.Go(func() error { return s.Transfers.Push(ctx, *v.Version, host, transfer.Push{Reply: true, Broker: f.ID}) })
		}
	}
	if err := all.Wait(); err != nil {
		return "", err
	}
	answer, err := OpReplicate.Call(ctx, s.Peers, host, replication{a, c})
	if err == nil && answer.Missing != "" {
		// It names only the first that it lacks. Sent again one at a time, they would never all be there together.
		err = s.Transfers.Lacks(host, append(stateIDs, answer.Missing)...)
	}
	return answer.Run, cmp.Or(err, s.heed(ctx, a, answer.verdict))
}

// settle notes that the updates in some versions are on a second node.
func (s *Service) settle(ctx context.Context, f family, t *record.NameTerm, sent changes) error {
	return s.lockVersions(ctx, sent.rows(), func(tx *ledger.Tx, row string, _ *record.Name, v *record.NameVersion) error {
		confirmed := sent.Versions[row]
		if len(confirmed.Unconfirmed) == 0 {
			return nil
		} else if !s.isInForce(t) || v == nil || confirmed.IsAfter(v) {
			return errors.New("the store has just restarted")
		}
		v.Unconfirmed = slices.DeleteFunc(v.Unconfirmed, func(id string) bool {
			isConfirmed := slices.Contains(confirmed.Unconfirmed, id)
			if isConfirmed {
				s.remember(tx, id, record.Update{Broker: f.ID, Family: f.key, Serial: confirmed.Serial})
			}
			return isConfirmed
		})
		tx.Put(record.NameVersions, row, record.JSON(v))
		return nil
	})
}
