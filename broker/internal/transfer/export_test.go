package transfer

import (
	"context"
	"time"
)

// StartBrokenFetch starts a fetch whose bytes have flowed and whose writer is
// closed, and which ends with the error from end.
func (m *Manager) StartBrokenFetch(stateID string, end <-chan error) {
	m.share(key{stateID: stateID}, time.Time{}, func(_ context.Context, t *transfer) error {
		close(t.flowing)
		return <-end
	})
}
