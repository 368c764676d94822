package record

import (
	"bytes"
	"testing"
	"time"

	"databelt.dev/databelt/internal/event"
)

func TestAnEntryThatSharesItsEventReadsBackWhole(t *testing.T) {
	first := Delivery{
		Broker: "ns/b", Trigger: "ns/t", Attributes: event.Attributes{event.Text("id", "1")}, Data: []byte(`{"broker":"other"}`),
		Hops: 9, Grace: time.Minute, Started: time.Unix(1e9, 0).UTC(), Target: "a", Routes: "1",
	}
	shared := NewEvent(&first)
	stored, err := DecodeEvent(shared.ID, shared.Encode())
	if err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]func(*Delivery){
		"as the first":    func(*Delivery) {},
		"with more":       func(d *Delivery) { d.Order, d.Attempts = "o", 2 },
		"with less":       func(d *Delivery) { d.Routes, d.Grace = "", 0 },
		"as a whole join": func(d *Delivery) { d.Parts, d.Joined = []*Delivery{first.Clone()}, true },
	} {
		d := first
		change(&d)
		d.Share(shared, 12)
		entry := d.EncodeEntry()
		got, err := stored.DecodeEntry("ns/t", entry)
		if cost := CostOfEntry(entry); err != nil || !bytes.Equal(got.Encode(), d.Encode()) || cost.Owner != OwnerOf("ns/b") || cost.Slot != (Slot{shared.ID, 12}) {
			t.Errorf("%s: %s costs %+v, and reads as %+v: %v", name, entry, cost, got, err)
		}
	}
}

func TestAnOwnerSurvivesInAnIDAndNoPayloadCanNameOne(t *testing.T) {
	owner := OwnerOf("ns/b")
	if id := owner.NewID(); CheckID(id) != nil || OwnerOfID(HoldKey(id, "name")) != owner {
		t.Errorf("the id %s has the owner %x, want %x", id, OwnerOfID(id), owner)
	}
	if got := OwnerOfValue((&Delivery{Data: OwnedBy("ns/b")}).Encode()); got != NoOwner || OwnerOfValue(OwnedBy("ns/b")) != owner {
		t.Errorf("a payload named the owner %x", got)
	}
}
