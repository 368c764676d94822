package faults

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestAnEventWhoseCommitRedisRefusesLeavesNothing(t *testing.T) {
	t.Parallel()
	l := newLedger(t, each(200_000))
	n := rig.Single(t, rig.Options{Stopped: true, Manifests: chain(t, l)})
	useRedis(t, n)
	n.Start()
	for _, command := range []string{"xadd", "zadd"} {
		n.Redis.Do("acl", "setuser", "default", "-"+command)
		if answer := n.Post("one", l.payload(0)); answer.Status != http.StatusServiceUnavailable {
			t.Fatalf("without %s the node answered %d %s", command, answer.Status, answer.Body)
		}
		awaitStored(t, n, 0)
		if holds := n.Redis.Do("hlen", redisKey(n, "table:holds")); holds != int64(0) {
			t.Errorf("without %s, %d holds are left", command, holds)
		}
		n.Redis.Do("acl", "setuser", "default", "+"+command)
	}
	n.AwaitLog("may not run XADD")
	l.send(n, "one", 1)
	l.awaitAll()
	awaitEmpty(t, n)
}

// These are the steps of docs/redis.md.
func TestRedisStartsAgainOnceAZeroedTailIsCutOff(t *testing.T) {
	t.Parallel()
	for name, overwritten := range map[string]int{"after the last commit": 0, "over the end of the last commit": 40} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, held := newLedger(t, mixed), newGate()
			function := rig.Subscribe(t, held.before(l.sink))
			n := rig.Single(t, rig.Options{Stopped: true, Manifests: rig.Broker("grace: 0s") + rig.Trigger("last", "one", function.URL, patient)})
			useRedis(t, n)
			n.Start()
			for number := range 20 {
				l.send(n, "one", number)
			}
			// The power cut may take this one, whose payload must not be left behind.
			n.Send("one", l.payload(20), "workflowid=20")
			n.Kill()
			n.Redis.Kill()
			path := filepath.Join(n.Redis.Folder(), "appendonlydir", "appendonly.aof.1.incr.aof")
			written, err := os.ReadFile(path)
			must(t, err)
			must(t, os.WriteFile(path, append(written[:len(written)-overwritten], make([]byte, 512)...), 0o600))
			if err := n.Redis.TryRestart(); err == nil || !strings.Contains(err.Error(), "Bad file format reading the append only file") {
				t.Fatalf("starting Redis gave %v", err)
			}

			fix := exec.Command(testenv.Program(t, "redis-check-aof"), "--fix", path)
			fix.Stdin = strings.NewReader("y\n")
			if output, err := fix.CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			n.Redis.Restart()
			n.Start()
			held.open()
			l.awaitAll()
			awaitEmpty(t, n)
		})
	}
}
