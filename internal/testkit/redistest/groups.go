package redistest

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// MasterName is the name under which the sentinel of StartSentinel knows its master.
const MasterName = "belt"

// Client returns a client for looking at the server, with no password or TLS.
func (s *Server) Client() *goredis.Client {
	client := goredis.NewClient(&goredis.Options{Addr: s.Addr()})
	s.tb.Cleanup(func() { _ = client.Close() })
	return client
}

// Do runs a command that must succeed.
func (s *Server) Do(command ...any) any {
	s.tb.Helper()
	reply, err := s.Client().Do(s.tb.Context(), command...).Result()
	if err != nil {
		s.tb.Fatalf("%v: %v", command, err)
	}
	return reply
}

// await repeats a command until its answer has the text.
func (s *Server) await(text string, command ...any) {
	s.tb.Helper()
	client := s.Client()
	testenv.Eventually(s.tb, func() error {
		if reply, err := client.Do(s.tb.Context(), command...).Result(); !strings.Contains(fmt.Sprint(reply), text) {
			return fmt.Errorf("%v says %v (error %w), want %q", command, reply, err, text)
		}
		return nil
	})
}

// AwaitRewrite waits until the server is not rewriting its append-only file.
func (s *Server) AwaitRewrite() {
	s.tb.Helper()
	s.await("aof_rewrite_in_progress:0", "info", "persistence")
}

// AwaitReplica waits until the replica has all that the server has now.
func (s *Server) AwaitReplica(replica *Server) {
	s.tb.Helper()
	offset := func(client *goredis.Client) int64 {
		number, _ := strconv.ParseInt(client.InfoMap(s.tb.Context(), "replication").Item("Replication", "master_repl_offset"), 10, 64)
		return number
	}
	want, client := offset(s.Client()), replica.Client()
	testenv.Eventually(s.tb, func() error {
		if got := offset(client); got < want || got == 0 {
			return fmt.Errorf("the replica is at %d of %d", got, want)
		}
		return nil
	})
}

// FailOver kills a master, so that its replica takes over.
func (s *Server) FailOver(replica *Server) {
	s.tb.Helper()
	replica.Do("config", "set", "cluster-replica-no-failover", "no")
	s.Kill()
}

// StartSentinel starts a master, a replica, and a sentinel that fails over after
// six seconds. The sentinel asks for sentinelPassword, unless that is empty.
func StartSentinel(tb testing.TB, sentinelPassword string) (master, replica, sentinel *Server) {
	tb.Helper()
	master = Start(tb, "--repl-diskless-sync-delay", "0")
	replica = Start(tb, "--replicaof", "127.0.0.1", master.port)
	replica.await("master_link_status:up", "info", "replication")
	path := sentinelConfig(tb, master)
	sentinel = launch(tb, func(port string) []string { return []string{path, "--sentinel", "--port", port} })
	sentinel.await("master-link-status:ok", "sentinel", "replicas", MasterName)
	if sentinelPassword != "" {
		sentinel.Do("acl", "setuser", "default", ">"+sentinelPassword)
	}
	return master, replica, sentinel
}

func sentinelConfig(tb testing.TB, master *Server) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "sentinel.conf")
	// Sentinel promotes no replica that was cut off for ten times down-after, which a busy machine must not reach.
	config := fmt.Sprintf(`sentinel monitor %[1]s 127.0.0.1 %[2]s 1
sentinel down-after-milliseconds %[1]s 6000
sentinel failover-timeout %[1]s 10000
`, MasterName, master.port)
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

// StartCluster starts three masters that share the slots and, if replicated, a
// replica for each that takes over about a second after FailOver.
func StartCluster(tb testing.TB, replicated bool) (masters, replicas []*Server) {
	tb.Helper()
	var all []*Server
	join := func() *Server {
		bus := FreePort(tb)
		server := launch(tb, func(port string) []string {
			return []string{
				"--port", port, "--appendonly", "yes", "--save", "", "--repl-diskless-sync-delay", "0",
				"--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-node-timeout", "1000",
				"--cluster-replica-validity-factor", "0", "--repl-ping-replica-period", "1",
				// On a busy machine a master can be silent for a second, which must not cost it its place.
				"--cluster-replica-no-failover", "yes",
			}
		})
		server.Do("cluster", "set-config-epoch", len(all)+1)
		for _, other := range all {
			other.Do("cluster", "meet", "127.0.0.1", server.port, bus)
		}
		all = append(all, server)
		return server
	}
	const slots, shards = 16384, 3
	for i := range shards {
		masters = append(masters, join())
		masters[i].Do("cluster", "addslotsrange", i*slots/shards, (i+1)*slots/shards-1)
		if replicated {
			replicas = append(replicas, join())
		}
	}
	for i, replica := range replicas {
		replica.await("OK", "cluster", "replicate", masters[i].Do("cluster", "myid"))
	}
	for i, replica := range replicas {
		replica.await("master_link_status:up", "info", "replication")
		// A master votes only for a server that it knows to be a replica.
		for _, voter := range masters {
			voter.await(replica.Addr(), "cluster", "replicas", masters[i].Do("cluster", "myid"))
		}
	}
	for _, server := range all {
		server.await("cluster_state:ok", "cluster", "info")
	}
	return masters, replicas
}
