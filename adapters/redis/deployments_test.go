package redis

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
)

// leastRights is the user that docs/stores.md gives.
const leastRights = "~databelt:* &databelt:* +@all -@dangerous +info"

func TestUserAndPassword(t *testing.T) {
	server := redistest.Start(t, strings.Fields("--requirepass hunter2/a --user belt on >hunter2/b "+leastRights)...)
	for i, credentials := range []string{":hunter2%2Fa", "belt:hunter2%2Fb"} {
		url := fmt.Sprintf("redis://%s@%s/%d", credentials, server.Addr(), i)
		store := openNode(t, url, "sample")
		storetest.WriteSample(t, store)
		storetest.CheckSample(t, store)
		wantOneProcessPerName(t, url)
	}
	wantOutOfReach(t, openNode(t, "redis://belt:hunter2@"+server.Addr(), "a"), "WRONGPASS")
	wantOutOfReach(t, openNode(t, server.URL(), "a"), "NOAUTH")
}

func TestServerThatQuotesThePasswordBack(t *testing.T) {
	server := redistest.Start(t, "--rename-command", "HELLO", "", "--rename-command", "AUTH", "")
	wantOutOfReach(t, openNode(t, "redis://:hunter2@"+server.Addr(), "a"), "unknown command")
}

func TestTLS(t *testing.T) {
	cert, key := redistest.Certificate(t)
	stranger, _ := redistest.Certificate(t)
	server := redistest.StartTLS(t, cert, key, "--requirepass", "hunter2")
	base := "rediss://:hunter2@" + server.Addr() + patient
	url := fmt.Sprintf("%s&ca=%s&cert=%s&key=%s", base, cert, cert, key)
	store := openNode(t, url, "sample")
	storetest.WriteSample(t, store)
	server.Restart()
	storetest.CheckSample(t, store)
	wantOneProcessPerName(t, url)
	wantOutOfReach(t, openNode(t, base+"&ca="+stranger, "a"), "unknown authority")
	wantOutOfReach(t, openNode(t, url+"&server-name=other", "a"), "other")
	wantOutOfReach(t, openNode(t, base+"&ca="+cert, "a"), server.Addr())
}

func TestSentinelAndClusterOverTLS(t *testing.T) {
	slow(t)
	cert, key := redistest.Certificate(t)
	parameters := fmt.Sprintf("%s&ca=%s&cert=%s&key=%s", patient, cert, cert, key)
	sentinel := redistest.StartTLSSentinel(t, cert, key, redistest.StartTLS(t, cert, key))
	shard := redistest.StartTLS(t, cert, key, "--requirepass", "hunter2",
		"--cluster-enabled", "yes", "--cluster-port", redistest.FreePort(t), "--cluster-announce-ip", "127.0.0.1")
	direct, err := parseURL("rediss://:hunter2@" + shard.Addr() + parameters)
	must(t, err)
	admin := newClient(direct)
	must(t, errors.Join(admin.ClusterAddSlotsRange(t.Context(), 0, 16383).Err(), admin.Close()))
	for _, url := range []string{
		"rediss+sentinel://" + sentinel.Addr() + "/" + redistest.MasterName + parameters,
		"rediss+cluster://:hunter2@" + shard.Addr() + parameters,
	} {
		store := openNode(t, url, "sample")
		awaitHealth(t, store)
		storetest.WriteSample(t, store)
		storetest.CheckSample(t, store)
		wantOneProcessPerName(t, url)
	}
}

func slow(t *testing.T) {
	if testing.Short() {
		t.Skip("starts several servers")
	}
	t.Parallel()
}

func TestSentinel(t *testing.T) {
	slow(t)
	master, replica, sentinel := redistest.StartSentinel(t, "hunter2")
	url := fmt.Sprintf("redis+sentinel://%s/%s/2?sentinel-password=hunter2", sentinel.Addr(), redistest.MasterName)
	wantOutOfReach(t, openNode(t, url+"wrong", "a"), sentinel.Addr())
	wantOneProcessPerName(t, url)
	failOverUnderLoad(t, url, master, replica)
}

func TestClusterFailover(t *testing.T) {
	slow(t)
	masters, replicas := redistest.StartCluster(t, true)
	holder := masters[0].Do("cluster", "keyslot", nodeSpace("loaded").meta()).(int64) * 3 / 16384
	failOverUnderLoad(t, "redis+cluster://"+redistest.Addrs(masters), masters[holder], replicas[holder])
}

func TestClusterContract(t *testing.T) {
	slow(t)
	masters, _ := redistest.StartCluster(t, false)
	for _, master := range masters {
		master.Do("config", "set", "cluster-node-timeout", 60_000)
	}
	url := "redis+cluster://" + masters[0].Addr() + patient
	runContract(t, url)
	wantOneProcessPerName(t, url)
	t.Run("global", func(t *testing.T) { runGlobalContract(t, url, masters...) })
}

func TestClusterCommitIsNeverSentTwice(t *testing.T) {
	slow(t)
	server := redistest.Start(t, "--cluster-enabled", "yes", "--cluster-port", redistest.FreePort(t))
	var cutter answerCutter
	address := relay(t, server.Addr(), cutter.pass)
	host, port, _ := net.SplitHostPort(address)
	server.Do("config", "set", "cluster-announce-ip", host, "cluster-announce-port", port)
	server.Do("cluster", "addslotsrange", 0, 16383)
	store := openNode(t, "redis+cluster://"+address, "a")
	awaitHealth(t, store)
	cutter.wantCommitSentOnce(t, store.Queue())
}

func awaitHealth(t *testing.T, store queue.Backend) (health queue.Health) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		health, err = store.Check(t.Context())
		return err
	})
	return health
}

// load commits numbered pairs of entries, and writes a state for each, until ctx ends.
type load struct {
	store     queue.Backend
	succeeded atomic.Int64
	accepted  []string
}

func (l *load) run(ctx context.Context, t *testing.T) {
	pause := time.NewTicker(time.Millisecond)
	defer pause.Stop()
	for i := 0; ctx.Err() == nil; i++ {
		<-pause.C
		id := strconv.Itoa(i)
		if storetest.Put(t, l.store.States(), id, []byte(id)) == nil &&
			l.store.States().Seal(ctx, storetest.Describe(id, []byte(id))) == nil &&
			l.store.Queue().Commit(ctx, storetest.Appends("l", 2, []byte(id)), false) == nil {
			l.accepted = append(l.accepted, id)
			l.succeeded.Add(1)
		}
	}
}

func (l *load) awaitProgress(t *testing.T) (succeeded int) {
	t.Helper()
	goal := l.succeeded.Load() + 100
	testenv.Eventually(t, func() error {
		if l.succeeded.Load() < goal {
			return errors.New("commits do not succeed")
		}
		return nil
	})
	return int(goal)
}

// failOverUnderLoad kills the master. Only the commits just before that may be
// lost, and none may be applied twice or in part.
func failOverUnderLoad(t *testing.T, url string, master, replica *redistest.Server) {
	store := openNode(t, url, "loaded")
	before := awaitHealth(t, store)
	l := &load{store: store}
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { l.run(ctx, t) })

	replicated := l.awaitProgress(t)
	master.AwaitReplica(replica)
	master.FailOver(replica)
	atRisk := int(l.succeeded.Load()) + 1
	l.awaitProgress(t)
	stop()
	running.Wait()

	if after := awaitHealth(t, store); after.Identity != before.Identity || after.Run == before.Run {
		t.Errorf("a failover took health from %+v to %+v", before, after)
	}
	entries, err := store.Queue().Read(t.Context(), "l", 0, math.MaxInt)
	must(t, err)
	copies := map[string]int{}
	for _, entry := range entries {
		copies[string(entry.Value)]++
	}
	for id, count := range copies {
		if count != 2 {
			t.Errorf("commit %s left %d entries", id, count)
		}
	}
	for _, id := range slices.Concat(l.accepted[:replicated], l.accepted[atRisk:]) {
		if copies[id] == 0 {
			t.Errorf("commit %s is lost", id)
		}
		storetest.WantState(t, store.States(), id, []byte(id))
	}
	_, err = openNode(t, url, "loaded").Check(t.Context())
	storetest.WantMessage(t, err, "another running process")
}
