package session

import (
	"context"
	"fmt"
	"net/http"
	"time"
)

// ServeHTTP takes a peer's connection over, so whatever wraps the ResponseWriter must have an Unwrap or Hijack method.
func (m *Manager) ServeHTTP(response http.ResponseWriter, request *http.Request) {
	h, hello, known := m.readHello(request.Header)
	switch {
	case !known:
		if request.Header.Get(headerHandshake) != "" {
			m.warnOnce("refused a caller that does not hold our secret", "address", request.RemoteAddr)
		}
		response.Header().Set("WWW-Authenticate", challenge)
		refuse(response, http.StatusUnauthorized, "only nodes that hold the secret may call here")
	case hello.To != m.config.Node || hello.From == m.config.Node:
		refuse(response, http.StatusMisdirectedRequest, "this request is for another node")
	case request.Header.Get("Upgrade") != protocol || request.ProtoMajor != 1:
		refuse(response, http.StatusUpgradeRequired, "upgrade from HTTP/1.1 to "+protocol)
	case !m.hasRoomFor(hello):
		m.warnOnce("refused a peer that would be one link too many", "peer", hello.From)
		refuse(response, http.StatusServiceUnavailable, "this node has too many links")
	case !m.enter():
		refuse(response, http.StatusServiceUnavailable, "this node is shutting down")
	default:
		defer m.tasks.Done()
		m.accept(response, h, hello)
	}
}

func (m *Manager) readHello(header http.Header) (handshake, greeting, bool) {
	for _, secret := range m.config.Secrets {
		h := newHandshake(secret, false)
		if hello, _, err := h.read(header); err == nil {
			return h, hello, true
		}
	}
	return handshake{}, greeting{}, false
}

// hasRoomFor bounds the links that peers can name, since each stays for good.
func (m *Manager) hasRoomFor(hello greeting) bool {
	const maxLinks = 10_000
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.links) < maxLinks || m.links[linkName{hello.From, hello.Link}] != nil
}

func refuse(response http.ResponseWriter, status int, reason string) {
	// The deadline keeps the HTTP server from waiting for a body to discard.
	_ = http.NewResponseController(response).SetReadDeadline(time.Now())
	response.Header().Set("Connection", "close")
	http.Error(response, reason, status)
}

func (m *Manager) accept(response http.ResponseWriter, h handshake, hello greeting) {
	l := m.Link(hello.From, hello.Link)
	ours := l.generation()
	welcome, keys, err := h.write(greeting{Generation: ours})
	if err != nil {
		refuse(response, http.StatusBadRequest, "the handshake is invalid")
		return
	}
	socket, buffered, err := http.NewResponseController(response).Hijack()
	if err != nil {
		m.config.Log.Error("cannot take over a peer's connection", "peer", hello.From, "error", err)
		refuse(response, http.StatusInternalServerError, "cannot take over the connection")
		return
	}
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	c := newConn(socket, early)
	c.open, c.seal = keys[0], keys[1]

	// Anyone can repeat a hello that they have seen. Only its author can follow it with a record.
	keep, began := context.AfterFunc(m.ctx, c.close), time.Now()
	_ = socket.SetDeadline(began.Add(patience))
	_, err = fmt.Fprintf(socket, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n%s: %s\r\n\r\n", protocol, headerHandshake, welcome)
	if err == nil {
		c.first, err = c.readRecord()
	}
	if !keep() || err != nil || socket.SetDeadline(time.Time{}) != nil {
		c.close()
		return
	}
	l.attach(c, ours, hello.Generation, time.Since(began))
}
