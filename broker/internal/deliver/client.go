package deliver

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"time"
)

// poolKey tells connection pools apart. A fresh one keeps no connection.
type poolKey struct {
	caCerts string
	fresh   bool
}

// roundTrip makes one request. It follows no redirect and uses no proxy, so the
// node calls only what a manifest names.
func (p *Poster) roundTrip(request *http.Request, key poolKey) (*http.Response, error) {
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	pool, found := p.pools.Load(key)
	if !found {
		transport, err := newTransport(key.caCerts)
		if err != nil {
			return nil, errors.Join(err, request.Body.Close())
		}
		if transport.MaxIdleConns = p.MaxIdle; p.Dial != nil {
			transport.DialContext = p.Dial
		}
		transport.DialContext, transport.DisableKeepAlives = awaitingAnswers(transport.DialContext), key.fresh
		pool, _ = p.pools.LoadOrStore(key, transport)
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
		// that closing has to be sent again.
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

// Close closes the idle connections.
func (p *Poster) Close() {
	for _, pool := range p.pools.Range {
		pool.(*http.Transport).CloseIdleConnections()
	}
}
