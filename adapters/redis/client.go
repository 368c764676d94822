package redis

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"databelt.dev/databelt/state"
)

const (
	poolSize   = 32
	bufferSize = 128 << 10
)

// silenceLibrary stops go-redis from printing, to standard error, failures that
// it also returns. It has only the one logger for the whole process.
var silenceLibrary = sync.OnceFunc(logging.Disable)

// client is one pool of connections to a server, a Sentinel group or a cluster.
type client struct {
	goredis.UniversalClient
	target target
}

func newClient(t target) *client {
	silenceLibrary()
	options := &goredis.UniversalOptions{
		Addrs: t.addresses, DB: t.database, Username: t.user, Password: t.password,
		MasterName: t.master, SentinelUsername: t.sentinelUser, SentinelPassword: t.sentinelPassword,

		Dialer: t.dial, DialTimeout: t.timeout, DialerRetries: 1,
		// Connections keep their own time: see patientConn.
		ReadTimeout: -1, WriteTimeout: -1, ContextTimeoutEnabled: true,
		MaxRetries: -1,

		PoolSize: poolSize, PoolTimeout: t.timeout, PipelinePoolSize: -1,
		ReadBufferSize: 16 << 10, WriteBufferSize: bufferSize,

		Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	switch t.mode {
	case sentinel:
		return &client{goredis.NewFailoverClient(options.Failover()), t}
	case cluster:
		clusterOptions := options.Cluster()
		clusterOptions.DisableRoutingPolicies = true // Every command has one slot.
		return &client{goredis.NewClusterClient(clusterOptions), t}
	default:
		options.Dialer = t.dialLazily
		return &client{goredis.NewClient(options.Simple()), t}
	}
}

// master returns the server that holds key, for commands that name no key.
func (c *client) master(ctx context.Context, key string) (goredis.UniversalClient, error) {
	if cluster, ok := c.UniversalClient.(*goredis.ClusterClient); ok {
		return cluster.MasterForKey(ctx, key)
	}
	return c.UniversalClient, nil
}

// failure turns an error of go-redis into one of the store.
func (c *client) failure(err error) error {
	if err == nil {
		return nil
	}
	where := "Redis at " + strings.Join(c.target.addresses, ",")
	if isFull(err) {
		return fmt.Errorf("%w: %s has reached its maxmemory", state.ErrFull, where)
	}
	if cluster, ok := c.UniversalClient.(*goredis.ClusterClient); ok {
		// A dead master redirects nobody, so look for its successor.
		cluster.ReloadState(context.Background())
	}
	// A server that does not know a command quotes its arguments back.
	if refused(err, "unknown command") {
		text, _, _ := strings.Cut(err.Error(), ", with args")
		err = errors.New(text)
	}
	// The hash and the line of a script tell an operator nothing.
	if refused(err, " script: ") {
		text, _, _ := strings.Cut(err.Error(), " script: ")
		err = errors.New(text)
	}
	return fmt.Errorf("%s: %w", where, err)
}

// refused says whether the server answered with an error that has this text.
// Redis 6 puts the error of a script's command in the middle of its own.
func refused(err error, text string) bool {
	var reply goredis.Error
	return errors.As(err, &reply) && strings.Contains(reply.Error(), text)
}

func isFull(err error) bool { return refused(err, "OOM command not allowed") }

// script is Lua that runs on the server, as one step.
//
// None declares flags, which keeps the rule that Redis applies to plain scripts:
// at maxmemory the first write decides. If it may take memory, the script is
// refused before it has changed anything. If not, all later writes are let
// through, which is what allowWhenFull is for.
type script struct{ source, hash string }

const scriptPrelude = `
local call = redis.call
local function allowWhenFull(hash) call('HDEL', hash, '') end
local function decimal(number) return string.format('%d', number) end
`

func newScript(body string) script {
	source := scriptPrelude + body
	hash := sha1.Sum([]byte(source))
	return script{source, hex.EncodeToString(hash[:])}
}

// sentOnce is a command that go-redis must not send again when its answer is
// lost. The cluster client would, whatever MaxRetries says.
type sentOnce struct{ *goredis.Cmd }

func (sentOnce) NoRetry() bool { return true }

// run runs a script. The first keys of its arguments are keys.
func (c *client) run(ctx context.Context, s script, keys int, arguments ...any) *goredis.Cmd {
	send := func(verb, name string) *goredis.Cmd {
		command := goredis.NewCmd(ctx, append([]any{verb, name, keys}, arguments...)...)
		command.SetFirstKeyPos(3)
		command.SetErr(c.Process(ctx, sentOnce{command}))
		return command
	}
	command := send("evalsha", s.hash)
	if refused(command.Err(), "NOSCRIPT") {
		return send("eval", s.source)
	}
	return command
}
