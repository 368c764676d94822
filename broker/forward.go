package broker

import (
	"context"
	"errors"
	"net/http"

	"databelt.dev/databelt/broker/internal/retry"
)

// An event for another Broker on this node comes in through ingress, yet it is
// accepted work. Like a reply it must get past a full store, and the node's own
// trouble must use up none of its retries.

type forwardedKey struct{}

// forwarding marks a request as this node's own. Unlike a header, no sender can set the mark.
func forwarding(ctx context.Context) context.Context {
	return context.WithValue(ctx, forwardedKey{}, true)
}

func isForwarded(ctx context.Context) bool { return ctx.Value(forwardedKey{}) != nil }

// ownTrouble returns why a Broker on this node refused an event, if the node is to blame.
func ownTrouble(response *http.Response, body *stream) error {
	if retry.Succeeded(response.StatusCode) {
		return nil
	}
	if err := body.stop(); err != nil || response.StatusCode != http.StatusServiceUnavailable {
		return err
	}
	return errors.New(string(failureOf(response).body))
}
