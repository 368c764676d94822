package handoff

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// Their sizes tell the versions apart in a store.
var firstVersion, secondVersion = rig.Payload(60, 300_000), rig.Payload(61, 8*state.ChunkSize)

// versionReader is a node that reads the named state s from its home.
type versionReader struct {
	t            *testing.T
	cluster      *rig.Cluster
	reader, home *rig.Node
	// read has the part s of each call that could read it whole.
	read chan rig.Part
}

// startVersionReader starts the two nodes, with the first version on the home. configure may be nil.
func startVersionReader(t *testing.T, grace string, configure func(*rig.Node, *node.Settings)) versionReader {
	v := versionReader{t: t, read: make(chan rig.Part, 10)}
	subscriber := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		if parts, err := call.Group(); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		} else {
			v.read <- parts["s"]
		}
	})
	v.cluster = rig.Start(t, rig.Options{Nodes: []string{"reader", "home"}, Configure: configure,
		Manifests: rig.Broker("states: s=home", "grace: "+grace) + rig.Trigger("t", "read", subscriber.URL, "needs: s")})
	v.reader, v.home = v.cluster.Node("reader"), v.cluster.Node("home")
	v.publish(firstVersion)
	// Questions to a home come ever more rarely, up to minutes apart.
	rig.SetPatience(t, 20*time.Minute)
	return v
}

func (v versionReader) publish(data []byte) {
	v.t.Helper()
	v.home.Send("publish", data, "statename=s")
}

// next waits for a call that is due, and returns what it read.
func (v versionReader) next() (part rig.Part) {
	v.t.Helper()
	rig.Eventually(v.t, func() error {
		select {
		case part = <-v.read:
			return nil
		default:
			return errors.New("no call has read the named state")
		}
	})
	return part
}

func (v versionReader) wantNext(want []byte) (key string) {
	v.t.Helper()
	part := v.next()
	if !bytes.Equal(part.Data, want) {
		v.t.Fatalf("the call read a version of %d bytes, want that of %d", len(part.Data), len(want))
	}
	return part.Key
}

func (v versionReader) wantRead(want []byte) (key string) {
	v.t.Helper()
	v.reader.Send("read", nil)
	return v.wantNext(want)
}

// cutWhileFetching publishes the second version and starts a call, whose fetch breaks off after three quarters.
func (v versionReader) cutWhileFetching() {
	v.t.Helper()
	v.home.LinkTo(v.reader).Set(memnet.Condition{Rate: 1 << 20})
	v.home.LinkTo(v.reader).SetAfter(len(secondVersion)*3/4, memnet.Condition{Cut: true})
	v.publish(secondVersion)
	v.reader.Send("read", nil)
	v.reader.AwaitLog("peer is out of reach")
}

// awaitOnly waits until the reader stores that version whole, and nothing else.
func (v versionReader) awaitOnly(version []byte) {
	v.t.Helper()
	digest := rig.Digest(version)
	v.reader.AwaitContents(func(c rig.Contents) bool { return len(c.States) == 1 && c.States[0].Digest == digest })
}

func TestTheLastWholeVersionOutlivesItsHome(t *testing.T) {
	t.Parallel()
	// Each leaves the home dead with a version that the reader lacks, and one call due.
	deaths := map[string]func(versionReader){
		"hours before the next call": func(v versionReader) {
			v.publish(secondVersion)
			rig.Sleep(3 * time.Hour)
			v.home.Kill()
			v.reader.Send("read", nil)
		},
		"during the fetch": func(v versionReader) {
			v.cutWhileFetching()
			v.home.Kill()
		},
	}
	for when, die := range deaths {
		for _, grace := range []string{"0s", "5m"} {
			for _, inherits := range []bool{false, true} {
				t.Run(fmt.Sprintf("%s, grace %s, the reader inherits: %t", when, grace, inherits), func(t *testing.T) {
					t.Parallel()
					rig.FakeClock(t, func(t *testing.T) {
						v := startVersionReader(t, grace, nil)
						key := v.wantRead(firstVersion)
						die(v)
						if inherits {
							amend(t, v.reader, func(document *routes.Document) {
								removeNode(document, "home")
								document.Brokers[0].Homes = map[string]string{"s": "reader"}
							})
						}
						v.wantNext(firstVersion)
						rig.Sleep(time.Hour)
						if later := v.wantRead(firstVersion); later != key && !inherits {
							t.Errorf("the version's key was %s, and is %s", key, later)
						} else if inherits {
							v.awaitOnly(firstVersion)
							v.reader.Send("publish", []byte("next"), "statename=s", "stateparent="+later)
							v.wantRead([]byte("next"))
						}
					})
				})
			}
		}
	}
}

func TestTheLastWholeVersionOutlastsARestart(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		v := startVersionReader(t, "0s", nil)
		v.wantRead(firstVersion)
		v.cutWhileFetching()
		v.home.Kill()
		v.reader.Kill()
		v.reader.Start()
		v.wantNext(firstVersion)
	})
}

func TestAPartOfANewerVersionResumesAndThenReplacesTheOlder(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		v := startVersionReader(t, "0s", nil)
		v.wantRead(firstVersion)
		v.cutWhileFetching()
		v.wantNext(firstVersion)
		rig.Sleep(time.Hour)

		link := v.home.LinkTo(v.reader)
		before := link.Bytes()
		link.Set(memnet.Condition{})
		rig.Sleep(time.Minute)
		v.wantRead(secondVersion)
		if carried := link.Bytes() - before; carried > len(secondVersion)/2 {
			t.Errorf("the last quarter of %d bytes took %d", len(secondVersion), carried)
		}
		v.awaitOnly(secondVersion)
		v.publish(nil)
		v.cluster.AwaitEmpty()
	})
}

func TestAnOlderVersionIsKeptUntilTheNameIsDeleted(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		v := startVersionReader(t, "0s", nil)
		v.wantRead(firstVersion)
		v.publish(secondVersion)
		rig.Sleep(time.Hour)
		if kept := v.reader.Contents().States; len(kept) == 0 {
			t.Fatal("the reader has freed its version, and has no other")
		}
		v.publish(nil)
		v.cluster.AwaitEmpty()
	})
}

// lateNames is a store in which one read of a name can be made to return late, with what was true when it began.
type lateNames struct {
	queue.Store
	delay *atomic.Int64
}

func (s lateNames) Get(ctx context.Context, table, key string) ([]byte, bool, error) {
	value, found, err := s.Store.Get(ctx, table, key)
	if table == "names" {
		time.Sleep(time.Duration(s.delay.Swap(0)))
	}
	return value, found, err
}

func TestALateAnswerDoesNotBringBackAnOlderVersion(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		var delay atomic.Int64
		// The grace keeps the first version on the home, for the late answer to lead to.
		v := startVersionReader(t, "1h", wrapStoreOf("home", func(s *wrappedStore) { s.rows = lateNames{s.rows, &delay} }))
		delay.Store(int64(2 * time.Second))
		v.reader.Send("read", nil)
		rig.Sleep(time.Second)
		if delay.Load() != 0 {
			t.Fatal("no answer is being held back")
		}
		v.publish(secondVersion)
		v.reader.Send("read", nil)
		if one, other := v.next(), v.next(); !bytes.Equal(one.Data, secondVersion) && !bytes.Equal(other.Data, secondVersion) {
			t.Fatal("the call that began after the second version did not read it")
		}
		v.home.Kill()
		v.wantRead(secondVersion)
	})
}
