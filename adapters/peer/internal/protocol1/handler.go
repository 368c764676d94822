package protocol1

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"databelt.dev/databelt/internal/peering"
)

const welcome = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: " + protocol + "\r\n\r\n"

// Handler serves the paths under /_api/v1/peer/. It takes connections over, so
// whatever wraps its ResponseWriter must have an Unwrap or Hijack method.
func (t *Transport) Handler(server peering.Server) http.Handler {
	return http.HandlerFunc(func(response http.ResponseWriter, request *http.Request) {
		h, secret, ok := verifyHello(request.Header, t.config.Secrets)
		switch {
		case !ok:
			if request.Header.Get(headerHello) != "" && t.gate.alarm(t.clock.now()) {
				t.config.Log.Warn("refused a caller that does not hold our secret", "address", request.RemoteAddr)
			}
			response.Header().Set("WWW-Authenticate", "Databelt-Peer")
			refuse(response, http.StatusUnauthorized, "only nodes that hold the secret may call here")
		case h.to != t.config.Node:
			refuse(response, http.StatusMisdirectedRequest, "this request is for another node")
		case request.Header.Get("Upgrade") != protocol || request.ProtoMajor != 1:
			refuse(response, http.StatusUpgradeRequired, "upgrade from HTTP/1.1 to "+protocol)
		case !t.enter():
			refuse(response, http.StatusServiceUnavailable, "this node is shutting down")
		default:
			defer t.tasks.Done()
			t.accept(response, request, h, secret, server)
		}
	})
}

func refuse(response http.ResponseWriter, status int, reason string) {
	// The deadline keeps the HTTP server from waiting for a body to discard.
	_ = http.NewResponseController(response).SetReadDeadline(time.Now())
	response.Header().Set("Connection", "close")
	http.Error(response, reason, status)
}

func (t *Transport) accept(response http.ResponseWriter, request *http.Request, h hello, secret string, server peering.Server) {
	conn, buffered, err := http.NewResponseController(response).Hijack()
	if err != nil {
		t.config.Log.Error("cannot take over a peer's connection", "peer", h.from, "error", err)
		refuse(response, http.StatusInternalServerError, "cannot take over the connection")
		return
	}
	if now := t.clock.now(); !t.gate.admit(h, now) {
		defer func() { _ = conn.Close() }()
		defer context.AfterFunc(t.ctx, func() { _ = conn.Close() })()
		_ = conn.SetDeadline(time.Now().Add(patience))
		refusal := http.Response{StatusCode: http.StatusUnauthorized, ProtoMajor: 1, ProtoMinor: 1, Close: true, Header: h.tellClock(secret, now)}
		if refusal.Write(conn) == nil {
			// Closing over unread frames would reset the connection, and could lose the refusal.
			_, _ = io.CopyN(io.Discard, conn, 2*(maxControl+maxUnaccepted))
		}
		return
	}
	conn = exempt(conn)
	_ = conn.SetDeadline(time.Time{})
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	w := t.newWire(t.remote(h.from), conn, bytes.NewReader(early), newSigner(h, secret, "callee"), newSigner(h, secret, "caller"))
	w.preamble = []byte(welcome)
	w.wantsReceipts.Store(request.Header.Get(headerReceipts) != "")
	w.start(calleeIdle, func() error { return nil })
	defer w.fail(errFinished)
	for serve(w, server, request.Header.Get(headerCodes) != "") == nil {
		w.end()
	}
}

// exempt frees a peer's connection from the limits that its listener sets for clients.
func exempt(conn net.Conn) net.Conn {
	switch conn := conn.(type) {
	case *tls.Conn:
		exempt(conn.NetConn())
	case interface{ Exempt() net.Conn }:
		return conn.Exempt()
	}
	return conn
}

// serve answers one request. An error means that the wire is of no more use.
func serve(w *wire, server peering.Server, withCodes bool) error {
	request, err := w.next()
	if err != nil {
		return err
	}
	began := time.Now()
	if !request.kind.isRequest() || len(request.body) == 0 || len(request.body) <= int(request.body[0]) {
		return errProtocol
	}
	split := 1 + int(request.body[0])
	from, op, message := w.remote.name, string(request.body[1:split]), request.body[split:]
	w.transport.calledBy(w.remote)
	if request.kind.isBulk() {
		if w.wantsReceipts.Load() {
			w.sendReceipt(0)
		}
		// Even if the caller is gone, what it sent may save the next attempt some bytes.
		_ = w.send(kindAccepted, nil)
	}

	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	var answer []byte
	var in *inflow
	switch request.kind {
	case kindCall:
		answer, err = server.Answer(ctx, from, op, message)
	case kindPush:
		reading, abandon := context.WithCancel(ctx)
		defer abandon()
		in = &inflow{ctx: reading, abandon: abandon, wire: w}
		answer, err = server.Receive(ctx, from, op, message, in)
	case kindPull:
		out := &outflow{ctx: ctx, wire: w}
		err = server.Supply(ctx, from, op, message, out)
		cancel()
		out.settle()
	}
	cancel()
	if w.ctx.Err() != nil {
		// What the Server made of being cut off is not an answer.
		return context.Cause(w.ctx)
	}
	if err := reply(w, time.Since(began), answer, err, withCodes); err != nil || in == nil {
		return err
	}
	return in.drain()
}

func reply(w *wire, worked time.Duration, answer []byte, failure error, withCodes bool) error {
	report := binary.BigEndian.AppendUint64(make([]byte, 0, reportSize+len(answer)), uint64(worked))
	report = binary.BigEndian.AppendUint64(report, w.remote.meter.incomingRate())
	if failure == nil {
		failure = checkSize("an answer", answer)
	}
	if failure != nil && withCodes {
		return w.send(kindCodedFailure, fmt.Appendf(report, "%s %.4096s", peering.CodeOf(failure), failure.Error()))
	}
	if failure != nil {
		return w.send(kindFailure, fmt.Appendf(report, "%.4096s", failure.Error()))
	}
	return w.send(kindAnswer, append(report, answer...))
}
