package memnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

type fixture struct {
	*Network
	t *testing.T
	b net.Listener
}

func run(t *testing.T, test func(*testing.T, fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := fixture{Network: New(), t: t}
		var err error
		f.b, err = f.Listen("b:80")
		f.want(err, nil)
		test(t, f)
	})
}

func (f fixture) want(got, want error) {
	f.t.Helper()
	if !errors.Is(got, want) {
		f.t.Fatalf("got error %v, want %v", got, want)
	}
}

func (f fixture) dial(from string) (net.Conn, error) {
	return f.Dialer(from)(f.t.Context(), "tcp", "b:80")
}

// connect returns both ends of a connection to b.
func (f fixture) connect(from string) (caller, callee net.Conn) {
	f.t.Helper()
	caller, err := f.dial(from)
	f.want(err, nil)
	callee, err = f.b.Accept()
	f.want(err, nil)
	return caller, callee
}

// carry writes data, closes, and returns what the other end read.
func carry(from, to net.Conn, data []byte) ([]byte, error) {
	go func() {
		_, _ = from.Write(data)
		_ = from.Close()
	}()
	return io.ReadAll(to)
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestBytesArriveWholeAndOnTime(t *testing.T) {
	for name, test := range map[string]struct {
		pair, host Condition
		size       int
		takes      time.Duration
	}{
		"perfect":          {size: 3*capacity + 1},
		"delays add":       {Condition{Delay: time.Second}, Condition{Delay: time.Minute}, 100, 61 * time.Second},
		"the lowest rate":  {Condition{Rate: 1e6}, Condition{Rate: 1e5}, 1e6, 10 * time.Second},
		"a delay and rate": {Condition{Delay: time.Second, Rate: 1e5}, Condition{}, 1e6, 11 * time.Second},
		"long and fast":    {Condition{Delay: time.Second, Rate: 1e6}, Condition{}, 4e6, 5 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, f fixture) {
				f.Set("b", "a", test.pair)
				f.SetHost("a", test.host)
				a, b := f.connect("a")
				data, began := noise(test.size), time.Now()
				got, err := carry(a, b, data)
				if took := time.Since(began); err != nil || !bytes.Equal(got, data) || took != test.takes {
					t.Errorf("%d bytes took %v, want %v: %v", len(got), took, test.takes, err)
				}
				if there, back := f.Bytes("a", "b"), f.Bytes("b", "a"); there != test.size || back != 0 {
					t.Errorf("counted %d bytes there and %d back", there, back)
				}
			})
		})
	}
}

func TestConnectionsShareARateInTurns(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		f.Set("a", "b", Condition{Rate: 1000})
		var carrying sync.WaitGroup
		began := time.Now()
		for size, takes := range map[int]time.Duration{1000: 2 * time.Second, 9000: 10 * time.Second} {
			a, b := f.connect("a")
			carrying.Go(func() {
				if _, err := carry(a, b, noise(size)); err != nil || (time.Since(began)-takes).Abs() > 20*time.Millisecond {
					t.Errorf("%d bytes took %v, want %v: %v", size, time.Since(began), takes, err)
				}
			})
		}
		carrying.Wait()
	})
}

func TestAStalledLinkHoldsBytesAndDeadlinesEndTheWait(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		f.Set("a", "b", Condition{Stalled: true})
		a, b := f.connect("a")
		data, began := noise(2*capacity), time.Now()
		f.want(a.SetDeadline(began.Add(time.Hour)), nil)
		written, err := a.Write(data)
		f.want(err, os.ErrDeadlineExceeded)
		f.want(a.Close(), nil)
		// A deadline also reaches a Read that is already waiting.
		time.AfterFunc(time.Hour, func() { _ = b.SetReadDeadline(time.Now()) })
		_, err = b.Read(make([]byte, 1))
		f.want(err, os.ErrDeadlineExceeded)
		f.want(b.SetReadDeadline(time.Time{}), nil)
		time.AfterFunc(time.Hour, func() { f.Set("a", "b", Condition{}) })
		got, err := io.ReadAll(b)
		if err != nil || written != capacity || !bytes.Equal(got, data[:capacity]) || time.Since(began) != 3*time.Hour {
			t.Errorf("wrote %d bytes and read %d after %v: %v", written, len(got), time.Since(began), err)
		}
		_, err = b.Write(data)
		f.want(err, syscall.EPIPE)
	})
}

func TestACutResetsAndRefusesOnlyItsOwnPair(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		a, b := f.connect("a")
		other, otherAtB := f.connect("c")
		f.SetAfter("a", "b", 1000, Condition{Cut: true})
		got, err := carry(a, b, noise(2*capacity))
		if f.want(err, syscall.ECONNRESET); len(got) != 1000 {
			t.Errorf("%d bytes came before the cut", len(got))
		}
		_, err = f.dial("a")
		f.want(err, syscall.ECONNREFUSED)
		_, err = carry(other, otherAtB, noise(10))
		f.want(err, nil)
		f.Set("a", "b", Condition{})
		f.connect("a")

		f.SetHost("b", Condition{Cut: true})
		_, err = f.dial("d")
		f.want(err, syscall.ECONNREFUSED)
		f.connect("b")
	})
}

func TestABlackHoleSilencesItsConnectionsForGoodAndDelaysADial(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		a, b := f.connect("a")
		began := time.Now()
		f.SetAfter("a", "b", 1000, Condition{BlackHole: true})
		f.want(b.SetDeadline(began.Add(time.Hour)), nil)
		got, err := carry(a, b, noise(2000))
		if f.want(err, os.ErrDeadlineExceeded); len(got) != 1000 {
			t.Errorf("%d bytes came before the silence", len(got))
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err = f.Dialer("a")(ctx, "tcp", "b:80")
		f.want(err, context.DeadlineExceeded)

		began = time.Now()
		time.AfterFunc(9500*time.Millisecond, func() { f.Set("a", "b", Condition{}) })
		if f.connect("a"); time.Since(began) != 10*time.Second {
			t.Errorf("the dial took %v", time.Since(began))
		}
		f.want(b.SetDeadline(time.Now().Add(time.Hour)), nil)
		_, err = b.Read(make([]byte, 1))
		f.want(err, os.ErrDeadlineExceeded)
	})
}

func TestAnAliasHasALinkOfItsOwn(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		f.Alias("radio:1", "b:80")
		f.Set("a", "b", Condition{Cut: true})
		a, err := f.Dialer("a")(t.Context(), "tcp", "radio:1")
		f.want(err, nil)
		b, err := f.b.Accept()
		f.want(err, nil)
		if _, err = carry(a, b, noise(10)); err != nil || f.Bytes("a", "radio") != 10 {
			t.Errorf("%d bytes went to the alias: %v", f.Bytes("a", "radio"), err)
		}
	})
}

func TestOneBitIsFlipped(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		a, b := f.connect("a")
		f.FlipBitAfter("a", "b", 5000)
		data := noise(10_000)
		got, err := carry(a, b, data)
		if data[4999] ^= 1; err != nil || !bytes.Equal(got, data) {
			t.Errorf("another change than one bit in byte 4999: %v", err)
		}
	})
}

func TestAKilledHostIsSilentUntilItStartsAgain(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		a, b := f.connect("a")
		oldDial, oldListener := f.Dialer("b"), f.b
		_, err := f.Listen("b:80")
		f.want(err, syscall.EADDRINUSE)
		_, err = b.Write([]byte("on its way"))
		f.want(err, nil)

		f.Kill("b")
		_, err = a.Read(make([]byte, 1))
		f.want(err, syscall.ECONNRESET)
		_, err = b.Write([]byte("more"))
		f.want(err, syscall.ECONNRESET)
		_, err = oldListener.Accept()
		f.want(err, net.ErrClosed)
		_, err = f.dial("a")
		f.want(err, syscall.ECONNREFUSED)

		f.b, err = f.Listen("b:80")
		f.want(err, nil)
		f.want(oldListener.Close(), nil)
		_, err = oldDial(t.Context(), "tcp", "b:80")
		f.want(err, syscall.ENETDOWN)
		f.connect("b")
	})
}

func TestWritesDoNotMixAndClosedConnectionsAreForgotten(t *testing.T) {
	run(t, func(t *testing.T, f fixture) {
		const size = 3 * capacity
		a, b := f.connect("a")
		for _, letter := range []string{"x", "y"} {
			go func() { _, _ = a.Write(bytes.Repeat([]byte(letter), size)) }()
		}
		for range 2 {
			got := make([]byte, size)
			if _, err := io.ReadFull(b, got); err != nil || bytes.Count(got, got[:1]) != size {
				t.Errorf("the writes are mixed: %v", err)
			}
		}
		f.want(errors.Join(a.Close(), b.Close()), nil)
		if left := len(f.link("a", "b").pipes) + len(f.link("b", "a").pipes); left != 0 {
			t.Errorf("%d pipes are still kept", left)
		}
	})
}
