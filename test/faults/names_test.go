package faults

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// registry is a cluster with the replicated names model/…, and a function that reads one on any node.
type registry struct {
	*rig.Cluster
	t      *testing.T
	reader *rig.Subscriber
}

func startRegistry(t *testing.T, options rig.Options) *registry {
	r := &registry{t: t}
	r.reader = rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		parts, err := call.Group()
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		readings.Store(call.Attribute("id"), string(parts["model/"+call.Attribute("subject")].Data))
	})
	if options.Manifests = r.manifests("a"); options.Nodes == nil {
		options.Nodes = []string{"a", "b", "c"}
	}
	r.Cluster = rig.Start(t, options)
	return r
}

func (r *registry) manifests(home string) string {
	return rig.Broker("grace: 0s", replicated, "states: model="+home) +
		rig.Trigger("read", "read", r.reader.URL, "needs: model/{subject}", "durability: local", patient)
}

// offer posts a version once. Its text is also the event's id, so the same call is a repeat.
func (r *registry) offer(through, name, text string) rig.Answer {
	return r.Node(through).Post("publish", []byte(text), "statename=model/"+name, "id="+name+text, "workflowid=w")
}

func (r *registry) publish(through, name, text string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if answer := r.offer(through, name, text); answer.Status != http.StatusAccepted {
			return fmt.Errorf("publishing %q gave %d %s", text, answer.Status, answer.Body)
		}
		return nil
	})
}

func (r *registry) want(through, name, want string) {
	r.t.Helper()
	id := strconv.FormatInt(reads.Add(1), 10)
	r.Node(through).Send("read", nil, "subject="+name, "id="+id)
	testenv.Eventually(r.t, func() error {
		if got, read := readings.Load(id); !read {
			return fmt.Errorf("node %s has not read model/%s", through, name)
		} else if got != want {
			r.t.Fatalf("node %s read %q from model/%s, want %q", through, got, name, want)
		}
		return nil
	})
}

func (r *registry) wantRefusal(through, name, text, reason string) {
	r.t.Helper()
	if answer := r.offer(through, name, text); answer.Status != http.StatusServiceUnavailable || !strings.Contains(string(answer.Body), reason) {
		r.t.Fatalf("publishing %q gave %d %s, want 503 and %q", text, answer.Status, answer.Body, reason)
	}
}

// keeper returns the one node beside the home that has replicas, and the other.
func (r *registry) keeper() (keeper, other *rig.Node) {
	keeper, other = r.Node("b"), r.Node("c")
	if len(keeper.Disk.Contents().Tables["name-versions"]) == 0 {
		return other, keeper
	}
	return keeper, other
}

var (
	reads    atomic.Int64
	readings sync.Map
)

func TestReplicatedNamesOutliveTheirHome(t *testing.T) {
	t.Parallel()
	scenario := func(t *testing.T, store rig.StoreKind, count int, comesBack bool) {
		r := startRegistry(t, rig.Options{Store: store})
		for i := range count {
			r.publish("c", strconv.Itoa(i), "old")
			r.publish("a", strconv.Itoa(i), "new")
		}
		r.publish("a", "deleted", "old")
		r.publish("a", "deleted", "")
		a := r.Node("a")
		if destroy(t, a); comesBack {
			a.Start()
		} else {
			r.Unlist(a)
			r.Reload(r.manifests("c"))
		}
		// A repeat of the first update would bring the old version back.
		r.publish("c", "0", "old")
		for _, i := range []int{0, count - 1} {
			r.want("c", strconv.Itoa(i), "new")
		}
		r.want("b", "deleted", "")
		r.publish("b", "0", "newest")
		r.want("c", "0", "newest")
	}
	for _, comesBack := range []bool{true, false} {
		// That is more than one page of names.
		rig.FakeClock(t, func(t *testing.T) { scenario(t, "", 300, comesBack) })
	}
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) { scenario(t, store, 2, store == rig.Redis) })
}

func TestAnOldHomeThatComesBackDoesNotForkAName(t *testing.T) {
	t.Parallel()
	for _, restarts := range []bool{true, false} {
		rig.FakeClock(t, func(t *testing.T) {
			r := startRegistry(t, rig.Options{})
			a := r.Node("a")
			r.publish("a", "x", "first")
			old := a.Inside.Routes()
			a.SetLinks(memnet.Condition{Cut: true})
			relist, all := r.Unlist(a), r.Nodes
			r.Nodes = all[1:]
			r.Reload(r.manifests("b"))
			r.publish("c", "x", "second")

			// The others list it again, and it still has the manifests in which it is the home.
			relist()
			if r.Reload(r.manifests("b")); restarts {
				a.Kill()
				a.Start()
				must(t, a.Inside.Apply(old))
			}
			r.Nodes = all
			a.SetLinks(memnet.Condition{})
			rig.Sleep(time.Minute)
			r.wantRefusal("a", "x", "fork", "is not the home")
			r.wantRefusal("a", "y", "fork", "is not the home")

			r.Reload(r.manifests("b"))
			rig.Sleep(5 * time.Minute)
			r.want("a", "x", "second")
			r.Reload(r.manifests("a"))
			r.want("c", "x", "second")
		})
	}
}

func TestALostReplicaOfANameIsMadeAgain(t *testing.T) {
	t.Parallel()
	for _, comesBack := range []bool{true, false} {
		rig.FakeClock(t, func(t *testing.T) {
			r := startRegistry(t, rig.Options{})
			r.publish("a", "x", "first")
			r.publish("a", "x", "second")
			keeper, other := r.keeper()
			if destroy(t, keeper); comesBack {
				keeper.Start()
			} else {
				r.Unlist(keeper)
			}
			rig.Sleep(time.Minute)
			destroy(t, r.Node("a"))
			r.Unlist(r.Node("a"))
			r.Reload(r.manifests(other.Name))
			r.publish(other.Name, "x", "first")
			r.want(other.Name, "x", "second")
		})
	}
}

func TestAKeeperThatLosesItsStoreGetsAllNamesAgainAtOnce(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const count = 40
		r := startRegistry(t, rig.Options{})
		for i := range count {
			r.publish("a", strconv.Itoa(i), "first")
		}
		keeper, _ := r.keeper()
		destroy(t, keeper)
		keeper.Start()
		rig.Sleep(15 * time.Second)
		if kept := len(keeper.Disk.Contents().Tables["name-versions"]); kept != count {
			t.Errorf("node %s has %d of %d names", keeper.Name, kept, count)
		}
	})
}

func TestTheIDOfAnUpdateEndsOnTimeThoughItsNameMoves(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		manifests := func(home string) string { return rig.Broker(replicated, "retention: 1h", "states: model="+home) }
		r := &registry{t: t, Cluster: rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c"}, Manifests: manifests("a")})}
		r.publish("a", "x", "first")
		_, other := r.keeper()
		// Idle nodes cost time to simulate.
		sleep := func(long time.Duration) {
			for _, n := range r.Nodes {
				n.Stop()
			}
			rig.Sleep(long)
			startAll(r.Cluster)
			rig.Sleep(10 * time.Second)
		}
		sleep(50 * time.Minute)
		r.Reload(manifests(other.Name))
		rig.Sleep(time.Minute)
		before := len(other.Disk.Contents().Tables["updates"])
		sleep(15 * time.Minute)
		if after := len(other.Disk.Contents().Tables["updates"]); before == 0 || after != before-1 {
			t.Errorf("the new home remembered %d updates, and after the first one's retention %d", before, after)
		}
	})
}

func TestAnEmptyHomeWaitsForTheNodeThatMayHaveItsNames(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRegistry(t, rig.Options{})
		r.publish("a", "x", "first")
		keeper, other := r.keeper()
		// This node's loss was made good long ago, and it must still know that there was a home.
		destroy(t, other)
		other.Start()
		rig.Sleep(time.Minute)

		keeper.Kill()
		destroy(t, r.Node("a"))
		r.Node("a").Start()
		rig.Sleep(time.Hour)
		r.wantRefusal(other.Name, "x", "fork", "node "+keeper.Name+" is out of reach")
		keeper.Start()
		r.want(other.Name, "x", "first")
	})
}

func TestNamesGoOnWhileOneOtherNodeIsDown(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRegistry(t, rig.Options{Stopped: true})
		a, b, c := r.Node("a"), r.Node("b"), r.Node("c")
		a.Start()
		r.wantRefusal("a", "x", "alone", "out of reach")
		b.Start()
		r.publish("a", "x", "first")
		b.Kill()
		c.Start()
		r.publish("a", "x", "second")
		b.Start()
		rig.Sleep(5 * time.Minute)
		if kept := len(b.Disk.Contents().States) + len(c.Disk.Contents().States); kept != 1 {
			t.Errorf("the other nodes keep %d states, want the one replica", kept)
		}
		destroy(t, a)
		a.Start()
		r.want("b", "x", "second")
	})
}

func TestANameMovesFromItsRunningHomeWhileAnotherNodeIsDown(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRegistry(t, rig.Options{Nodes: []string{"a", "b", "c", "d"}})
		r.publish("a", "x", "first")
		r.publish("a", "x", "second")
		r.Node("b").Kill()
		for _, home := range []string{"c", "d", "a"} {
			r.Reload(r.manifests(home))
			r.publish("c", "x", "first")
			r.want("d", "x", "second")
		}
	})
}

func TestNamesThatExistGetReplicasWhenTheirBrokerAsks(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRegistry(t, rig.Options{})
		local := strings.Replace(r.manifests("a"), "replicated", "local", 1)
		r.publish("a", "x", "first")
		r.Reload(local)
		r.publish("a", "x", "second")
		rig.Sleep(time.Minute)
		for _, n := range r.Nodes {
			if tables := n.Disk.Contents().Tables; len(tables["name-versions"])+len(tables["name-terms"]) > 0 {
				t.Errorf("node %s keeps replicas for a Broker that has none", n.Name)
			}
		}
		r.Reload(r.manifests("a"))
		rig.Sleep(time.Minute)
		destroy(t, r.Node("a"))
		r.Node("a").Start()
		r.want("b", "x", "second")
	})
}

func TestADamagedNameIsMendedFromItsReplica(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRegistry(t, rig.Options{})
		r.publish("a", "x", "first")
		if count := r.Node("a").Disk.DamageRecords(`"serial"`); count < 2 {
			t.Fatalf("damaged %d records", count)
		}
		r.want("b", "x", "first")
	})
}
