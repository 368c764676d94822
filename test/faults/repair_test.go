package faults

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/storecheck"
	"databelt.dev/databelt/test/internal/rig"
)

// stoppedBacklog is a stopped process whose store has waiting events. Its subscriber answers from its next start on.
type stoppedBacklog struct {
	*rig.Node
	function *rig.Subscriber
	file     string
}

func amountOf(number int) []byte { return fmt.Appendf(nil, "%900s order=%d amount=100", "", number) }

func newStoppedBacklog(t *testing.T, store rig.StoreKind, send func(*rig.Node)) stoppedBacklog {
	manifests := func(url string) string {
		return rig.Broker("grace: 0s") + rig.Trigger("t", "e", url, "payload: data", patient)
	}
	hanging := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { <-call.Ended })
	c := rig.Start(t, rig.Options{Store: store, Manifests: manifests(hanging.URL)})
	b := stoppedBacklog{c.Nodes[0], rig.Subscribe(t, nil), filepath.Join(c.Nodes[0].Store, "queue.db")}
	send(b.Node)
	b.Kill()
	c.Write(manifests(b.function.URL))
	return b
}

func orders(count int) func(*rig.Node) {
	return func(n *rig.Node) {
		for number := range count {
			n.Send("e", amountOf(number), fmt.Sprint("id=order-", number))
		}
	}
}

func (b stoppedBacklog) run(t *testing.T, verb string, wantCode int) (report storecheck.Report) {
	t.Helper()
	var stderr bytes.Buffer
	command := exec.CommandContext(t.Context(), rig.Binary(t), "store", verb, b.Store, "--json")
	command.Dir, command.Stderr = t.TempDir(), &stderr
	output, _ := command.Output()
	if code := command.ProcessState.ExitCode(); code != wantCode || json.Unmarshal(output, &report) != nil {
		t.Fatalf("store %s exited with %d: %s%s", verb, code, output, &stderr)
	}
	return report
}

// wantOrders starts the node, and wants so many different orders, all as they were sent.
func (b stoppedBacklog) wantOrders(t *testing.T, count int) {
	t.Helper()
	b.Start()
	b.function.Await(count)
	b.Stop()
	seen := map[int]bool{}
	for _, call := range b.function.Calls() {
		var number int
		if _, err := fmt.Sscanf(call.Attribute("id"), "order-%d", &number); err != nil || !bytes.Equal(call.Body, amountOf(number)) {
			t.Errorf("%s arrived as %q", call.Attribute("id"), bytes.TrimSpace(call.Body))
		}
		seen[number] = true
	}
	if len(seen) != count {
		t.Errorf("%d orders arrived, want %d", len(seen), count)
	}
}

func TestAFlippedBitInAWaitingEventIsReportedAndNeverDelivered(t *testing.T) {
	t.Parallel()
	flip := strings.NewReplacer("order=1 amount=100", "order=1 amount=900").Replace
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		b := newStoppedBacklog(t, store, orders(3))
		b.run(t, "check", 0)
		if b.Redis != nil {
			client := b.Redis.Client()
			entries, err := client.XRange(t.Context(), redisKey(b.Node, "lane:call:default/t"), "-", "+").Result()
			must(t, err)
			must(t, client.Close())
			// A stream's entries cannot be changed, but the node reads this in place of one.
			b.Redis.Do("hset", redisKey(b.Node, "rewrites:call:default/t"), strings.TrimSuffix(entries[1].ID, "-0"), flip(entries[1].Values["v"].(string)))
		} else {
			file, err := os.ReadFile(b.file)
			must(t, err)
			must(t, os.WriteFile(b.file, []byte(flip(string(file))), 0o600))
		}
		if report := b.run(t, "check", 1); len(report.Damage) != 1 || report.Damage[0].Event != "order-1" || report.Damage[0].Trigger != "default/t" {
			t.Errorf("the check found %v", report.Damage)
		}
		b.wantOrders(t, 2)
		b.run(t, "repair", 0)
		b.run(t, "check", 0)
	})
}

func TestAZeroedSectorStopsTheNodeInWordsAndRepairSavesTheRest(t *testing.T) {
	t.Parallel()
	const count = 60
	b := newStoppedBacklog(t, rig.Folder, orders(count))
	file, err := os.ReadFile(b.file)
	must(t, err)
	// Old copies of the page may be left, so the sector goes in each.
	const sector, page = 4096, 16 << 10
	for each := range slices.Chunk(file, page) {
		if bytes.Contains(each, amountOf(count/2)) {
			clear(each[:sector])
		}
	}
	must(t, os.WriteFile(b.file, file, 0o600))

	b.Launch()
	if code := b.Wait(); code != 1 || !strings.Contains(b.Log(), "databelt store repair "+b.Store) {
		t.Fatalf("the node exited with %d", code)
	}
	checked, repaired := b.run(t, "check", 1), b.run(t, "repair", 0)
	if most := sector/len(amountOf(0)) + 1; repaired.Lost == 0 || repaired.Lost > most || checked.Lost != repaired.Lost {
		t.Errorf("the check says that %d events are lost, and the repair %d; the sector had at most %d", checked.Lost, repaired.Lost, most)
	}
	b.wantOrders(t, count-repaired.Lost)
	b.run(t, "check", 0)
}

func TestALostQueueFileIsAnErrorAndThePayloadsAreKept(t *testing.T) {
	t.Parallel()
	payload := rig.Payload(1, 200_000)
	b := newStoppedBacklog(t, rig.Folder, func(n *rig.Node) { n.Send("e", payload) })
	must(t, os.Truncate(b.file, 0))
	b.run(t, "check", 1)
	b.Start()
	b.AwaitLog("queue.db was deleted or emptied")
	orders(1)(b.Node)
	b.function.Await(1)
	b.Stop()
	aside, _ := filepath.Glob(filepath.Join(b.Store, "set-aside", "*", "states", "*[0-9a-f]"))
	if len(aside) != 1 {
		t.Fatalf("set aside are %q", aside)
	}
	if kept, err := os.ReadFile(aside[0]); err != nil || !bytes.Equal(kept, payload) {
		t.Errorf("the payload has changed (error %v)", err)
	}
}
