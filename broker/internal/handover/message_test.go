package handover

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
)

func sample() batch {
	return batch{
		{Seq: 7, Age: time.Second, Delivery: &record.Delivery{Trigger: "ns/t", Data: []byte("a\nb"), Attributes: event.Attributes{event.Text("id", "1")}}},
		{Seq: 8, Follows: true, Delivery: &record.Delivery{Trigger: "ns/t", State: &record.Ref{ID: "x"}, Parts: []*record.Delivery{{Data: []byte{0}}}}},
	}
}

func FuzzBatch(f *testing.F) {
	f.Add(sample().Pack())
	f.Add(sample().Pack()[:40])
	f.Fuzz(func(t *testing.T, packed []byte) {
		var first, second batch
		if first.Unpack(packed) != nil {
			return
		}
		if err := second.Unpack(first.Pack()); err != nil || !bytes.Equal(first.Pack(), second.Pack()) {
			t.Errorf("a batch changed on its second way: %v", err)
		}
	})
}

func TestABatchArrivesAsItLeft(t *testing.T) {
	var got batch
	if err := got.Unpack(sample().Pack()); err != nil || !reflect.DeepEqual(got, sample()) {
		t.Errorf("got %s: %v", got.Pack(), err)
	}
}

func TestADeliveryTakesNoMoreOfABatchThanIsAllowedForIt(t *testing.T) {
	escaped := strings.Repeat("<", 50_000)
	for _, d := range []*record.Delivery{
		{Attributes: event.Attributes{event.Text("subject", escaped)}},
		{Headers: map[string][]string{"Baggage": {escaped, escaped}}},
		{Parts: []*record.Delivery{{Data: []byte(escaped)}}},
	} {
		if size := len(batch{{Delivery: d}}.Pack()); int64(size) > packedAtMost(d) {
			t.Errorf("it takes %d bytes, and %d are allowed for", size, packedAtMost(d))
		}
	}
}

func TestOnlyATargetKnowsADeliveryByItsOrigin(t *testing.T) {
	d := &record.Delivery{Trigger: "ns/t"}
	direct := (&message{Seq: 1, Delivery: d}).id("a")
	carried := &record.Delivery{Trigger: "ns/t", Origin: hopID("a", 1, d)}
	if (&message{Seq: 9, Delivery: carried}).id("custodian") != direct {
		t.Error("the target would take the delivery again from a custodian")
	}
	// A node that once carried the delivery must take it again, whether to carry it or as its target.
	first, again := (&message{Seq: 1, Delivery: carried, Custody: true}).id("a"), (&message{Seq: 2, Delivery: carried, Custody: true}).id("a")
	if first == again || first == direct {
		t.Error("a custodian would drop a delivery that comes back")
	}
}
