package names

import (
	"cmp"
	"context"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// Holds visits the holds that this node's own versions and replicas need.
func (s *Service) Holds(ctx context.Context, visit func(name string, hold record.Hold) error) error {
	err := ledger.Each(ctx, s.Ledger, record.Names, "", func(row string, kept *record.Name) (err error) {
		for _, v := range versions(kept) {
			if v.Node == s.Self {
				err = cmp.Or(err, visit(nameHold(row), record.Hold{Ref: *v, For: "named state " + row}))
			} else {
				err = cmp.Or(err, visit(copyHold(row), holdOnCopy(row, *v, 0)))
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	return ledger.Each(ctx, s.Ledger, record.NameVersions, "", func(row string, v *record.NameVersion) error {
		if v.Version == nil {
			return nil
		}
		return visit(versionHold(row), holdOnVersion(row, *v.Version))
	})
}

// Mend has this node collect its replicated names afresh, as it may have lost some.
func (s *Service) Mend(ctx context.Context) error {
	return s.Ledger.Scan(ctx, record.NameTerms, "", "", func(row queue.Row) error {
		_, err := s.editTerm(ctx, row.Key, nil, func(t *record.NameTerm) {
			if t.Run != "" {
				t.Run, t.KeeperRun, t.Synced = "mending", "", 0
			}
		})
		return err
	})
}
