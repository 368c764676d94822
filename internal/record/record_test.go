package record

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"databelt.dev/databelt/internal/event"
)

// These are what version 1 stores. They are never to be edited: a later release must read them.
const (
	storedRef      = `{"workflow":"w","node":"b","id":"0f","size":9,"digest":"sha256:00","contentType":"a/b","copies":["a"]}`
	storedDelivery = `1{"broker":"n/b","trigger":"n/t","attributes":[{"n":"id","v":"1"},{"n":"x","v":"2","k":1}],` +
		`"headers":{"Baggage":["k=v"]},"state":` + storedRef + `,"hold":"h","grace":1000000000,"lineage":"l","order":"o","hops":7,` +
		`"reply":true,"started":"2026-01-02T03:04:05Z","target":"b","url":"http://f","routes":"r","guard":"g","attempts":2,` +
		`"due":"2026-01-02T03:04:05Z","failure":{"url":"http://f","status":500,"body":"bm8=","attempts":3},` +
		`"contended":"n/b/s","lostParent":"none","unfused":true,"parts":[{"data":"cA=="}],"joined":true}` + "\n\x00\ndata"
)

var (
	at  = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	ref = Ref{Workflow: "w", Node: "b", ID: "0f", Size: 9, Digest: "sha256:00", ContentType: "a/b", Copies: []string{"a"}}
)

func TestAVersion1DeliveryOpensWhole(t *testing.T) {
	want := &Delivery{
		Broker: "n/b", Trigger: "n/t", Attributes: event.Attributes{event.Text("id", "1"), {Name: "x", Value: "2", Kind: event.Integer}},
		Headers: map[string][]string{"Baggage": {"k=v"}}, Data: []byte("\x00\ndata"), State: &ref, Hold: "h", Grace: time.Second,
		Lineage: "l", Order: "o", Hops: 7, Reply: true, Started: at, Target: "b", URL: "http://f", Routes: "r", ReplicaID: "g",
		Attempts: 2, Due: at, Failure: &Failure{URL: "http://f", Status: 500, Body: []byte("no"), Attempts: 3},
		Contended: "n/b/s", LostParent: "none", Unfused: true, Parts: []*Delivery{{Data: []byte("p")}}, Joined: true,
	}
	for _, encoded := range [][]byte{[]byte(storedDelivery), want.Encode()} {
		if got, err := Decode(encoded); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q decodes to %+v, %v", encoded, got, err)
		}
	}
	for _, damaged := range []string{"", "\n", "1{}", "9{}\n", "1{\n"} {
		if _, err := Decode([]byte(damaged)); err == nil {
			t.Errorf("%q decodes", damaged)
		}
	}
}

func TestVersion1RowsOpenWhole(t *testing.T) {
	const when = `"2026-01-02T03:04:05Z"`
	d := &Delivery{Trigger: "n/t"}
	for stored, want := range map[string]any{
		`{"ref":` + storedRef + `,"for":"f","until":` + when + `,"ask":"a","about":"h","since":` + when + `,"grace":5,"name":"n/b/s"}`: &Hold{
			Ref: ref, For: "f", Until: at, Ask: "a", About: "h", Since: at, Grace: 5, Name: "n/b/s",
		},
		`{"parts":[{"trigger":"n/t"}],"done":true,"deadline":` + when + `}`:         &Join{Parts: []*Delivery{d}, Done: true, Deadline: at},
		`{"delivery":{"trigger":"n/t"},"at":` + when + `,"until":` + when + `}`:     &DeadLetter{Delivery: d, At: at, Until: at},
		`{"delivery":{"trigger":"n/t"},"owner":"a","run":"r","since":` + when + `}`: &Replica{Delivery: d, Owner: "a", Run: "r", Since: at},
	} {
		got := reflect.New(reflect.TypeOf(want).Elem()).Interface()
		if err := json.Unmarshal([]byte(stored), got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s decodes to %+v, %v", stored, got, err)
		}
	}
}
