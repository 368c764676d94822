package peer

import (
	"context"
	"encoding/binary"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

// faulty holds the secret, and sends each session the records that a test gives it.
type faulty struct {
	record func(i int) []byte
	next   atomic.Int64
	drops  atomic.Int64
}

func (*faulty) Opened(*session.Session)                {}
func (*faulty) Changed()                               {}
func (*faulty) Receive(*session.Session, []byte) error { return nil }

func (f *faulty) Closed(*session.Session, error) {
	f.next.Store(0)
	f.drops.Add(1)
}

func (f *faulty) Fill(_ *session.Session, record []byte, _ int, lowest peering.Class) ([]byte, bool) {
	if f.drops.Load() >= 2 || lowest > peering.Control {
		return record, f.drops.Load() < 2
	}
	frames := f.record(int(f.next.Add(1) - 1))
	return append(record, frames...), frames != nil
}

func dataFrame(id, offset int, data ...byte) []byte {
	const fromCaller = 1 << 4
	frame := []byte{fromCaller}
	for _, number := range []int{id, offset, len(data)} {
		frame = binary.AppendUvarint(frame, uint64(number))
	}
	return append(frame, data...)
}

func TestAPeerThatSendsGarbageOrTooMuchIsDropped(t *testing.T) {
	// Each session has ids of its own, as those of a dropped one are remembered.
	var id atomic.Int64
	once := func(frames func(id int) []byte) func(int) []byte {
		return func(i int) []byte {
			if i > 0 {
				return nil
			}
			return frames(int(id.Add(1)))
		}
	}
	block := func(b ...byte) func(int) []byte { return once(func(id int) []byte { return dataFrame(id, 0, b...) }) }
	for name, record := range map[string]func(int) []byte{
		"no frame":               once(func(int) []byte { return []byte{0xff} }),
		"an impossible route":    once(func(int) []byte { return []byte("\x30\x05x,y,z\x00\x00\x01\x00\x01!") }),
		"the same bytes twice":   once(func(id int) []byte { return append(dataFrame(id, 5, 1, 2), dataFrame(id, 6, 3)...) }),
		"beyond the window":      once(func(id int) []byte { return dataFrame(id, 1<<30, 1) }),
		"no block":               block(0x7f, 0),
		"no request":             block(1, 1, 9),
		"a request of 256 MiB":   block(1, 0x80, 0x80, 0x80, 0x80, 1),
		"a length that overruns": block(1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff),
		"no zstd":                block(0x81, 3, 9, 1, 2, 3),
		"too many exchanges": func(i int) (frames []byte) {
			for n := 0; n < 1000 && i < 20; n++ {
				frames = append(frames, dataFrame(int(id.Add(1)), 1, 0)...)
			}
			return frames
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, "ab bc", func(w *world) {
				b, c, a := w.start("b", "secret"), w.start("c", "secret"), &faulty{record: record}
				dial := w.net.Dialer("a")
				sessions := session.NewManager(session.Config{
					Node: "a", Secrets: []string{"secret"}, Handler: a, Log: slog.New(slog.DiscardHandler), Moved: func(string, int64, int64) {},
					Dial: func(ctx context.Context, _, address string) (net.Conn, error) { return dial(ctx, "tcp", address) },
				})
				defer sessions.Close()
				sessions.Link("b", "").SetPlan(session.Plan{Address: "http://b:80", Keep: true})
				if time.Sleep(5 * time.Second); a.drops.Load() != 2 || !b.log.only("garbage") || w.served.Load() > 0 {
					w.Errorf("dropped %d times, %d served, log %s", a.drops.Load(), w.served.Load(), &b.log)
				}
				w.must(c.call("b"))
			})
		})
	}
}
