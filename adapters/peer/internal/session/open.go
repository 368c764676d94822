package session

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"
)

// open makes a connection to a link's peer.
func (m *Manager) open(ctx context.Context, l *Link, address string, ours generation) (_ *conn, theirs generation, roundTrip time.Duration, _ error) {
	base, err := url.Parse(address)
	if err != nil || base.Hostname() == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, theirs, 0, fmt.Errorf("its address %q is not an http or https URL", address)
	} else if len(m.config.Secrets) == 0 {
		return nil, theirs, 0, errors.New("this node has no secret")
	}
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errSilent)
	defer cancel()
	socket, err := m.connect(ctx, l.Peer, base)
	if err != nil {
		return nil, theirs, 0, cmp.Or(context.Cause(ctx), err)
	}
	c := newConn(socket, nil)
	c.dialled = true
	keep, began := context.AfterFunc(ctx, c.close), time.Now()
	theirs, err = c.greet(base, m.config.Secrets[0], greeting{From: m.config.Node, To: l.Peer, Link: l.Key, Generation: ours})
	if !keep() || err != nil {
		c.close()
		return nil, theirs, 0, cmp.Or(context.Cause(ctx), err)
	}
	return c, theirs, time.Since(began), nil
}

func (m *Manager) connect(ctx context.Context, node string, base *url.URL) (net.Conn, error) {
	port := cmp.Or(base.Port(), map[string]string{"http": "80", "https": "443"}[base.Scheme])
	socket, err := m.config.Dial(ctx, node, net.JoinHostPort(base.Hostname(), port))
	if err != nil || base.Scheme == "http" {
		return socket, err
	}
	settings := &tls.Config{MinVersion: tls.VersionTLS12}
	if m.config.TLS != nil {
		settings = cmp.Or(m.config.TLS().Clone(), settings)
	}
	// HTTP/2 has no upgrade.
	settings.ServerName, settings.NextProtos = cmp.Or(settings.ServerName, base.Hostname()), []string{"http/1.1"}
	secure := tls.Client(socket, settings)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return secure, nil
}

// greet asks for the upgrade, and gives the connection its keys.
func (c *conn) greet(base *url.URL, secret string, hello greeting) (none generation, _ error) {
	h := newHandshake(secret, true)
	message, _, err := h.write(hello)
	if err != nil {
		return none, err
	}
	base.Path = cmp.Or(base.Path, "/")
	request := http.Request{Method: http.MethodGet, URL: base.JoinPath(Path), Header: http.Header{
		"Connection": {"Upgrade"}, "Upgrade": {protocol}, "User-Agent": {""}, headerHandshake: {message},
	}}
	if err := request.Write(c.socket); err != nil {
		return none, err
	}
	// The peer sends no record before it has one of ours, so this reader takes none.
	const longestHead = 16 << 10
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(c.socket, longestHead)), nil) //nolint:bodyclose // That would read the body.
	if _, isNetwork := errors.AsType[net.Error](err); isNetwork {
		return none, err
	} else if errors.Is(err, io.ErrUnexpectedEOF) {
		return none, errHungUp
	} else if err != nil {
		return none, errors.New("what answers at its address does not speak HTTP")
	}
	if response.StatusCode != http.StatusSwitchingProtocols {
		return none, explainRefusal(response)
	}
	welcome, keys, err := h.read(response.Header)
	if err != nil {
		return none, errors.New("what answers at its address does not hold our secret")
	}
	c.seal, c.open = keys[0], keys[1]
	return welcome.Generation, nil
}

func explainRefusal(response *http.Response) error {
	switch asked := response.Header.Get("WWW-Authenticate"); {
	case asked == challenge:
		return ErrWrongSecret
	case asked == legacyChallenge:
		return errLegacy
	case response.StatusCode == http.StatusMisdirectedRequest:
		return errors.New("another node answers at its address")
	case response.StatusCode == http.StatusUpgradeRequired:
		return errors.New("a proxy on the way drops upgrades: have it pass on the Upgrade and Connection headers")
	}
	return fmt.Errorf("its address answers with HTTP status %d, not as a node does", response.StatusCode)
}
