package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// claim keeps two live processes from using one node's keys. Each listens on the
// node's channel, and a newcomer asks who else is there. A dead process cannot
// answer, so it leaves no lease to wait out.
//
// A message is a verb, a space and the sender's rank. The lower rank wins: one
// that already has the name comes before one that wants it, and then the older.
type claim struct {
	node, key, channel string
	birth              string
	client             *client
	advisor            *advisor

	holding   atomic.Bool
	displaced atomic.Bool

	mu       sync.Mutex
	listener *listener
	closed   bool
}

const (
	askVerb    = "ask"
	answerVerb = "here"
)

// listener is one subscription, on one run of the server.
type listener struct {
	run          string
	subscription *goredis.PubSub
	answers      chan string
	done         chan struct{}
	// settled is set by winning, and cleared on hearing of a lower rank.
	settled atomic.Bool
}

func newClaim(node string, keys *space, c *client, advisor *advisor) *claim {
	return &claim{
		node: node, key: keys.meta(), client: c, advisor: advisor,
		channel: claimChannel(keys, c),
		birth:   fmt.Sprintf("%020d-%s", time.Now().UnixNano(), rand.Text()),
	}
}

// claimChannel names the database, as channels are common to all of a server.
func claimChannel(keys *space, c *client) string {
	return fmt.Sprintf("%sclaim:%d", keys.prefix, c.target.database)
}

func (c *claim) rank() string {
	if c.holding.Load() {
		return "0-" + c.birth
	}
	return "1-" + c.birth
}

// err is not nil if the last check found that another process has the name.
func (c *claim) err() error {
	if c.displaced.Load() {
		return fmt.Errorf("another running process has the node name %q; stop it, or give each node its own name", c.node)
	}
	return nil
}

func (c *claim) check(ctx context.Context, run string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return goredis.ErrClosed
	}
	if c.listener != nil && (c.listener.run != run || c.listener.ended()) {
		c.stopListening()
	}
	if c.listener != nil && c.listener.settled.Load() {
		return nil
	}
	err := c.contend(ctx, run)
	if refused(err, "NOPERM") {
		c.advisor.warn("Redis forbids publish and subscribe, so a second process with this node's name would go unnoticed; allow the channels databelt:*")
		return nil
	}
	return err
}

func (c *claim) contend(ctx context.Context, run string) error {
	// In a cluster, PUBLISH counts only the listeners on the server that is asked.
	master, err := c.client.master(ctx, c.key)
	if err != nil {
		return err
	}
	if c.listener == nil {
		if err := c.listen(ctx, master, run); isFull(err) {
			return c.contendUnheard(ctx, master)
		} else if err != nil {
			return err
		}
	}
	l := c.listener
	for len(l.answers) > 0 {
		<-l.answers
	}
	l.settled.Store(true)
	won, err := c.ask(ctx, master)
	if err == nil {
		c.holding.Store(won)
		c.displaced.Store(!won)
		err = c.err()
	}
	if err != nil {
		l.settled.Store(false)
	}
	return err
}

// contendUnheard is for a full server that takes no subscription, as Redis 8.8
// does. The node must run all the same, since only it can free the memory. It
// could hear no answer, so it gives way to any listener.
func (c *claim) contendUnheard(ctx context.Context, master goredis.UniversalClient) error {
	c.holding.Store(false)
	listeners, err := master.Publish(ctx, c.channel, askVerb+" "+c.rank()).Result()
	if err != nil {
		return err
	}
	c.holding.Store(listeners == 0)
	c.displaced.Store(listeners > 0)
	return c.err()
}

func (c *claim) ask(ctx context.Context, master goredis.UniversalClient) (won bool, err error) {
	listeners, err := master.Publish(ctx, c.channel, askVerb+" "+c.rank()).Result()
	if err != nil {
		return false, err
	}
	// The connection of a machine that lost power still counts as a listener.
	silence := time.NewTimer(c.client.target.timeout / 2)
	defer silence.Stop()
	for range listeners - 1 {
		select {
		case rank := <-c.listener.answers:
			if rank < c.rank() {
				return false, nil
			}
		case <-silence.C:
			return true, nil
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
	return true, nil
}

func (c *claim) listen(ctx context.Context, master goredis.UniversalClient, run string) error {
	subscription := master.Subscribe(ctx, c.channel)
	if _, err := subscription.Receive(ctx); err != nil {
		return errors.Join(err, subscription.Close())
	}
	c.listener = &listener{run: run, subscription: subscription, answers: make(chan string, 64), done: make(chan struct{})}
	go c.answer(c.listener, master)
	return nil
}

// answer runs until the subscription breaks or is closed.
func (c *claim) answer(l *listener, master goredis.UniversalClient) {
	defer close(l.done)
	ctx := context.Background()
	for {
		// With a time-out of its own, go-redis keeps a connection that is merely quiet.
		received, err := l.subscription.ReceiveTimeout(ctx, time.Minute)
		if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "read" && errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		}
		if err != nil {
			return
		}
		message, ok := received.(*goredis.Message)
		if !ok || strings.HasSuffix(message.Payload, c.birth) {
			continue
		}
		verb, rank, _ := strings.Cut(message.Payload, " ")
		if rank < c.rank() {
			l.settled.Store(false)
		}
		if verb == askVerb {
			if master.Publish(ctx, c.channel, answerVerb+" "+c.rank()).Err() != nil {
				return // The next check asks afresh, and so meets the other.
			}
			continue
		}
		select {
		case l.answers <- rank:
		default:
		}
	}
}

func (l *listener) ended() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}

func (c *claim) stopListening() {
	if c.listener != nil {
		_ = c.listener.subscription.Close() // It may be broken already.
		<-c.listener.done
		c.listener = nil
	}
}

func (c *claim) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.stopListening()
}
