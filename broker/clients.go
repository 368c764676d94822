package broker

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
)

// ownScheme marks a destination that is a Broker on this same node.
const ownScheme = "databelt"

// clients holds a connection pool for each set of trusted authorities.
type clients struct{ byCACerts sync.Map }

// roundTrip makes one request. It follows no redirect and uses no proxy, so the
// node calls only what a manifest names.
func (n *node) roundTrip(request *http.Request, caCerts string) (*http.Response, error) {
	if request.URL.Scheme == ownScheme {
		return n.postToOwnBroker(request), nil
	}
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	pool, found := n.clients.byCACerts.Load(caCerts)
	if !found {
		transport, err := newTransport(caCerts)
		if err != nil {
			return nil, errors.Join(err, request.Body.Close())
		}
		if n.Dial != nil {
			transport.DialContext = n.Dial
		}
		pool, _ = n.clients.byCACerts.LoadOrStore(caCerts, transport)
	}
	return pool.(*http.Transport).RoundTrip(request)
}

func newTransport(caCerts string) (*http.Transport, error) {
	transport := &http.Transport{
		DialContext:         (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
		TLSHandshakeTimeout: 30 * time.Second,
		ForceAttemptHTTP2:   true,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 1024,
		// Node.js closes idle connections after five seconds. A request that meets
		// that closing fails, and would use up a retry.
		IdleConnTimeout:        4 * time.Second,
		MaxResponseHeaderBytes: 256 << 10,
	}
	if caCerts == "" {
		return transport, nil
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM([]byte(caCerts)) {
		return nil, errors.New("CACerts holds no certificate")
	}
	transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	return transport, nil
}

func (c *clients) close() {
	for _, pool := range c.byCACerts.Range {
		pool.(*http.Transport).CloseIdleConnections()
	}
}

// postToOwnBroker needs no token: a manifest sent the event here. Its headers are
// percent-encoded whatever the Trigger and the Broker say, since only that is lossless.
func (n *node) postToOwnBroker(request *http.Request) *http.Response {
	defer request.Body.Close()
	t, b, err := n.brokerAt(request.URL.Path)
	if err == nil {
		_, err = n.ingest(context.WithoutCancel(request.Context()), t, b, request.Header, request.Body, request.ContentLength, true)
	}
	if err != nil {
		return &http.Response{StatusCode: statusOf(err), Body: io.NopCloser(strings.NewReader(err.Error()))}
	}
	return &http.Response{StatusCode: http.StatusAccepted, Body: http.NoBody}
}
