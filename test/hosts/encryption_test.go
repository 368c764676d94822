//go:build linux

package hosts

import (
	"bytes"
	"encoding/base64"
	"slices"
	"sync"
	"testing"

	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

// capture records a link's packets. The function that it returns tells whether a part of a marker
// was in one: parts are short, so that a marker which is split between two packets is found too.
func capture(link *netns.Link) (shows func(marker []byte) bool) {
	const partSize = 12
	var (
		mu      sync.Mutex
		packets []byte
	)
	link.Watch(func(packet []byte) {
		mu.Lock()
		defer mu.Unlock()
		packets = append(packets, packet...)
	})
	return func(marker []byte) bool {
		mu.Lock()
		defer mu.Unlock()
		for part := range slices.Chunk(marker, partSize) {
			if len(part) == partSize && bytes.Contains(packets, part) {
				return true
			}
		}
		return false
	}
}

func TestNothingOfAnEventCanBeReadOnTheLink(t *testing.T) {
	t.Parallel()
	a, b, link := pair(t, netns.New(t), ordinary)
	shows := capture(link)
	s := b.subscribe()
	start(t, rig.Broker()+trigger("photo", s), declare(link), a, b)
	for _, size := range []int{small, large} {
		// The markers are random, or else compression alone would hide them.
		data, subject := payload(size), base64.RawURLEncoding.EncodeToString(payload(36))
		if got := s.receive(a.send("photo", data, "subject="+subject)).header.Get("Ce-Subject"); got != subject {
			t.Fatalf("the subject is %q, want %q", got, subject)
		}
		marker := data[:48]
		if shows(marker) || shows(base64.StdEncoding.AppendEncode(nil, marker)) {
			t.Errorf("the link shows a payload of %d bytes", size)
		}
		if shows([]byte(subject)) {
			t.Errorf("the link shows an attribute of an event of %d bytes", size)
		}
	}
	if shows([]byte(secret)) {
		t.Error("the link shows the secret")
	}
}
