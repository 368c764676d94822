//go:build linux

package netns

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// mostOnTheWay is far more packets than any link of the tests holds.
const mostOnTheWay = 1 << 16

type packet struct {
	data    []byte
	arrives time.Time
}

// copier is one direction of a link. It works out when each packet arrives as it takes it in,
// so a late wake-up delays some packets and leaves the rate as it is.
type copier struct {
	link     *Link
	carried  *atomic.Int64
	losses   *rand.Rand
	onTheWay chan packet
}

// take reads packets until the device is closed.
func (c *copier) take(device io.Reader) {
	defer close(c.onTheWay)
	shape := c.link.Shape
	buffer, longestWait := make([]byte, shape.mtu()), shape.longestWait()
	var busyUntil time.Time
	for {
		size, err := device.Read(buffer)
		if err != nil {
			return
		}
		now := time.Now()
		wait := max(0, busyUntil.Sub(now))
		if c.link.silent.Load() || wait > longestWait {
			continue
		}
		// A packet that is lost on the way has used the link all the same.
		busyUntil = now.Add(wait + shape.sendingTime(size))
		if c.losses.Float64() < shape.Loss {
			c.link.lost.Add(1)
			continue
		}
		select {
		case c.onTheWay <- packet{bytes.Clone(buffer[:size]), busyUntil.Add(shape.Delay)}:
		default:
		}
	}
}

// deliver writes each packet when it is due.
func (c *copier) deliver(ctx context.Context, device io.Writer) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for p := range c.onTheWay {
		if wait := time.Until(p.arrives); wait > 0 {
			// Waking for each packet of a fast link would take the CPU from what is being measured.
			timer.Reset(max(wait, time.Millisecond))
			select {
			case <-timer.C:
			case <-ctx.Done():
				return
			}
		}
		if c.link.silent.Load() {
			continue
		}
		// Counting comes first, so that whoever has got the bytes finds them counted.
		c.carried.Add(int64(len(p.data)))
		if see := c.link.watch.Load(); see != nil {
			(*see)(p.data)
		}
		// A packet that the host refuses is one more loss.
		_, _ = device.Write(p.data)
	}
}
