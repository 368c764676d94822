package linkview

import (
	"cmp"
	"time"
)

// contact is a time in which a link is up, at a declared rate in bits per second, or else 0.
type contact struct {
	opens, closes time.Time
	rate          float64
}

// through returns when some bytes will have been sent over contacts, which are in the
// order in which they open. A measured rate that is not 0 replaces theirs. The result
// is zero if the contacts do not suffice, or if one that is needed has no rate.
func through(bytes int64, measured float64, now time.Time, contacts []contact) time.Time {
	bits := 8 * float64(bytes)
	for _, c := range contacts {
		if c.opens.After(now) {
			now = c.opens
		}
		if !c.closes.After(now) {
			continue
		}
		rate := cmp.Or(measured, c.rate)
		if rate <= 0 {
			break
		}
		room := rate * c.closes.Sub(now).Seconds()
		if bits <= room {
			return now.Add(time.Duration(bits / rate * float64(time.Second)))
		}
		bits, now = bits-room, c.closes
	}
	return time.Time{}
}
