package peer

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/testkit/certstest"
)

// dialOut leaves a as the only one that dials.
func (w *world) dialOut() { w.topology.Nodes[0].Address, w.topology.Nodes[0].DialOut = "", true }

func TestAWrongSecretIsOneLineOnEachSide(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.adjust = onlyAddress
		b, a := w.start("b", "other"), w.start("a", "secret")
		for range 20 {
			w.wantUnreachable("call", a.call("b"))
			time.Sleep(time.Second)
		}
		if !a.log.only("refused our secret") || !b.log.only("does not hold our secret") || w.served.Load() > 0 {
			w.Errorf("%d served\na: %s\nb: %s", w.served.Load(), &a.log, &b.log)
		}
	})
}

func TestAnEmptySecretAdmitsNoOne(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.start("b", "")
		w.wantUnreachable("call", w.start("a", "").call("b"))
	})
}

func TestNeighbouringStagesOfARotationWorkTogether(t *testing.T) {
	stages := [][]string{{"old"}, {"old", "new"}, {"new", "old"}, {"new"}}
	for i := range 3 {
		for _, pair := range [][2]int{{i, i + 1}, {i + 1, i}} {
			inWorld(t, "ab", func(w *world) {
				w.dialOut()
				b, a := w.start("b", stages[pair[0]]...), w.start("a", stages[pair[1]]...)
				if err := errors.Join(a.call("b"), b.call("a")); err != nil || a.log.String()+b.log.String() != "" {
					w.Errorf("stages %v: %v %s %s", pair, err, &a.log, &b.log)
				}
			})
		}
	}
}

type tapped struct {
	net.Conn
	sent io.Writer
}

func (c tapped) Write(p []byte) (int, error) { return io.MultiWriter(c.sent, c.Conn).Write(p) }

func TestARecordingShowsNothingAndCannotBeReplayed(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		var recording journal
		w.dialOut()
		b := w.start("b", "secret")
		w.adjust = func(c *Config) {
			dial := c.Dial
			c.Dial = func(ctx context.Context, node string, bulk bool, network, address string) (net.Conn, error) {
				conn, err := dial(ctx, node, bulk, network, address)
				return tapped{conn, &recording}, err
			}
		}
		a := w.start("a", "secret")
		w.must(a.call("b"))
		whole, since := recording.String(), b.Links()[0].Since
		if strings.Contains(whole, "hello") || strings.Contains(whole, "secret") {
			w.Errorf("in the clear: %q", whole)
		}
		for _, replay := range []string{whole, strings.SplitAfter(whole, "\r\n\r\n")[0]} {
			conn, err := w.net.Dialer("stranger")(w.Context(), "tcp", "b:80")
			w.must(err)
			w.must(conn.SetDeadline(time.Now().Add(20 * time.Second)))
			_, err = io.WriteString(conn, replay)
			w.must(err)
			if got, err := io.ReadAll(conn); err != nil || !bytes.HasSuffix(got, []byte("\r\n\r\n")) {
				w.Errorf("a replay got %q, and error %v", got, err)
			}
			_ = conn.Close()
		}
		if link := b.Links()[0]; w.served.Load() != 1 || !link.Up || link.Since != since {
			w.Errorf("%d served, and the link is %+v", w.served.Load(), link)
		}
	})
}

func TestNoFlippedBitGetsThroughOrHangs(t *testing.T) {
	for _, way := range [][2]string{{"a", "b"}, {"b", "a"}} {
		// The step is shorter than a record's length and its check, so that each of those is hit.
		for at, within := 1, true; within && !t.Failed(); at += 3 {
			inWorld(t, "ab", func(w *world) {
				w.dialOut()
				w.net.FlipBitAfter(way[0], way[1], at)
				w.start("b", "secret")
				a, began := w.start("a", "secret"), time.Now()
				for _, err := range []error{push(a, "b", noise(20)), pull(a, "b", noise(20))} {
					if err != nil && !errors.Is(err, peering.ErrUnreachable) || time.Since(began) > 20*time.Second {
						w.Errorf("byte %d of %v: %v after %v", at, way, err, time.Since(began))
					}
				}
				if within = w.net.Bytes(way[0], way[1]) >= at; within {
					if time.Sleep(2 * time.Second); a.call("b") != nil {
						w.Errorf("byte %d of %v: no recovery: %v", at, way, a.call("b"))
					}
				}
			})
		}
	}
}

func TestTLSNeedsATrustedCertificate(t *testing.T) {
	for _, trusted := range []bool{true, false} {
		inWorld(t, "ab", func(w *world) {
			// Certificates are dated by the clock in force.
			authority := certstest.NewAuthority(w)
			if w.serverTLS = authority.Issue(w, "b").Server(); !trusted {
				authority = certstest.NewAuthority(w)
			}
			w.dialOut()
			w.topology.Nodes[1].Address = "https://b:80"
			w.adjust = func(c *Config) { c.TLS = func() *tls.Config { return authority.Client() } }
			b, a := w.start("b", "secret"), w.start("a", "secret")
			if err := push(a, "b", noise(200e3)); trusted {
				w.must(errors.Join(err, pull(b, "a", noise(200e3))))
			} else if !errors.Is(err, peering.ErrUnreachable) || !strings.Contains(err.Error(), "certificate") {
				w.Errorf("with an unknown authority: %v", err)
			}
		})
	}
}
