package protocol1

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
)

var (
	errWrongSecret = errors.New("it refused our secret: give every node the same --secret")
	errWrongClock  = errors.New("it refused the time in our hello")
)

// dial opens a connection. The hello leaves with the first frame, and a refusal
// shows as the wire's failure.
func (t *Transport) dial(ctx context.Context, r *remote, address string, bulk bool) (*wire, error) {
	if len(t.config.Secrets) == 0 {
		return nil, errors.New("this node has no secret")
	}
	base, err := url.Parse(address)
	if err != nil || base.Hostname() == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, fmt.Errorf("its address %q is not an http or https URL", address)
	}
	if !t.enter() {
		return nil, errClosed
	}
	defer t.tasks.Done()
	conn, err := t.connect(ctx, r.name, base, bulk)
	if err != nil {
		return nil, err
	}

	secret := t.config.Secrets[0]
	h := hello{from: t.config.Node, to: r.name, nonce: rand.Text(), stamp: t.clock.now() + r.skew.Load()}
	if base.Path == "" {
		base.Path = "/"
	}
	var preamble bytes.Buffer
	request := http.Request{Method: http.MethodGet, URL: base.JoinPath(connectPath), Header: h.header(secret)}
	if err := request.Write(&preamble); err != nil {
		_ = conn.Close()
		return nil, err
	}
	w := t.newWire(r, conn, http.NoBody, newSigner(h, secret, "caller"), newSigner(h, secret, "callee"))
	w.address, w.preamble = address, preamble.Bytes()
	w.start(callerIdle, func() error { return t.readWelcome(w, h, secret) })
	return w, nil
}

func (t *Transport) connect(ctx context.Context, node string, base *url.URL, bulk bool) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	port := base.Port()
	if port == "" {
		port = map[string]string{"http": "80", "https": "443"}[base.Scheme]
	}
	conn, err := t.config.Dial(ctx, node, bulk, "tcp", net.JoinHostPort(base.Hostname(), port))
	if err != nil || base.Scheme == "http" {
		return conn, err
	}
	settings := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.config.TLS != nil {
		if given := t.config.TLS(); given != nil {
			settings = given.Clone()
		}
	}
	if settings.ServerName == "" {
		settings.ServerName = base.Hostname()
	}
	settings.NextProtos = []string{"http/1.1"} // HTTP/2 has no upgrade.
	secure := tls.Client(conn, settings)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

// readWelcome reads the response to the hello. A 101 proves nothing by itself;
// the frames after it do.
func (t *Transport) readWelcome(w *wire, h hello, secret string) error {
	head, err := peekHead(w.in)
	if err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(head)), nil)
	if err != nil {
		return errors.New("what answers at its address does not speak HTTP")
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusSwitchingProtocols:
		_, err := w.in.Discard(len(head))
		return err
	case http.StatusUnauthorized:
		theirs, ok := h.toldClock(secret, response.Header)
		if !ok {
			return errWrongSecret
		}
		w.remote.skew.Store(theirs - t.clock.now())
		return errWrongClock
	case http.StatusMisdirectedRequest:
		return errors.New("another node answers at its address")
	case http.StatusUpgradeRequired:
		return errors.New("it does not speak " + protocol + ", or a proxy on the way drops upgrades")
	default:
		return fmt.Errorf("its address answers with HTTP status %d, not as a node does", response.StatusCode)
	}
}

// peekHead returns an HTTP response's head, which must fit the reader's buffer.
func peekHead(in *bufio.Reader) ([]byte, error) {
	const blankLine = "\r\n\r\n"
	for want := 1; ; {
		if _, err := in.Peek(want); errors.Is(err, bufio.ErrBufferFull) {
			return nil, errors.New("what answers at its address is not a node")
		} else if err != nil {
			return nil, err
		}
		seen, _ := in.Peek(in.Buffered())
		if at := bytes.Index(seen, []byte(blankLine)); at >= 0 {
			return seen[:at+len(blankLine)], nil
		}
		want = len(seen) + 1
	}
}
