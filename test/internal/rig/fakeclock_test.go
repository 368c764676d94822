package rig

import (
	"bytes"
	"net/http"
	"reflect"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/placement"
)

func TestAClusterWaitsOutHoursOnTheFakeClock(t *testing.T) {
	FakeClock(t, func(t *testing.T) {
		subscriber := Subscribe(t, nil)
		c := Start(t, Options{Nodes: []string{"a", "b"}, Manifests: Broker("grace: 1h") + Trigger("t", "e", subscriber.URL, "node: b")})
		a, payload := c.Node("a"), Payload(1, 1<<20)
		a.SetLinks(memnet.Condition{Cut: true})
		a.Send("e", payload)
		time.AfterFunc(2*time.Hour, func() { a.SetLinks(memnet.Condition{}) })
		SetPatience(t, 3*time.Hour)
		call := subscriber.Next()
		if data, err := call.Data(); err != nil || !bytes.Equal(data, payload) || call.At.Sub(Epoch).Truncate(time.Minute) != 2*time.Hour {
			t.Errorf("read %d bytes at %v: %v", len(data), call.At, err)
		}
		c.AwaitEmpty()
	})
}

func TestAKillLosesTheCommitThatWasUnderWay(t *testing.T) {
	FakeClock(t, func(t *testing.T) {
		n := Single(t, Options{Manifests: Broker() + Trigger("t", "e", Subscribe(t, nil).URL)})
		n.Disk.SetCommitHook(func(_ []queue.Op, apply func() error) error {
			time.Sleep(time.Second)
			return apply()
		})
		answered := make(chan error)
		go func() {
			_, err := Try(http.MethodPost, n.Ingress(), Event("e"), nil)
			answered <- err
		}()
		Sleep(time.Second / 2)
		n.Kill()
		if err, left := <-answered, n.Contents(); err == nil || len(left.Entries) > 0 {
			t.Errorf("the sender got the error %v, and the store has %+v", err, left)
		}
	})
}

func TestNodesMayDialOutOrOnlyRelay(t *testing.T) {
	FakeClock(t, func(t *testing.T) {
		c := Start(t, Options{Stopped: true, Nodes: []string{"cloud", "sat relay, type: satellite", "site dialOut: true"}, Manifests: Broker()})
		got, err := manifest.LoadTopology([]string{c.File})
		want := []placement.Node{{Name: "cloud", Address: c.Node("cloud").URL}, {Name: "sat", Type: placement.Satellite}, {Name: "site", DialOut: true}}
		if err != nil || !reflect.DeepEqual(got.Nodes, want) || len(c.Nodes) != 2 {
			t.Errorf("%d nodes would run, in %+v: %v", len(c.Nodes), got.Nodes, err)
		}
		c.Node("site").Start()
		c.Node("site").Send("e", nil)
	})
}
